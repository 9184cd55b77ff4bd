import type { JSX } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { counted, formatNumber } from '../../../base/format.js'
import type { CauseView, JobDetail, JobView, MeshView } from '../../watch/view.js'
import { noteOf } from '../../watch/words.js'
import { ask, usePolled } from './api.js'
import { colourOf } from './jobs.js'
import { Timeline } from './timeline.js'

function Cancel({ job }: { job: JobView }): JSX.Element {
  const [problem, setProblem] = useState('')
  const cancel = (): void => {
    if (!confirm(`Cancel ${job.name}? Its running calls are stopped.`)) return
    ask(`jobs/${job.id}/cancel`, 'POST').then(
      () => setProblem(''),
      (error: Error) => setProblem(`It could not be cancelled: ${error.message}`)
    )
  }
  return (
    <>
      <span role="alert" class="bad">
        {problem}
      </span>
      {job.canCancel && <button onClick={cancel}>Cancel job</button>}
    </>
  )
}

function Cause({ cause, onInput }: { cause: CauseView; onInput: (index: number) => void }): JSX.Element {
  return (
    <details>
      <summary>
        <b class="bad">{formatNumber(cause.count)} ×</b> <b>{cause.name}</b> {cause.message.split('\n')[0]}
      </summary>
      <p>
        On {cause.nodes.join(', ')}. Logs of input{' '}
        {cause.inputs.map(index => (
          <button key={index} aria-label={`logs of input ${index}`} onClick={() => onInput(index)}>
            {index}
          </button>
        ))}
        {cause.count > cause.inputs.length && ` and ${formatNumber(cause.count - cause.inputs.length)} more`}
      </p>
      <pre>{cause.stack || cause.message}</pre>
    </details>
  )
}

function Logs({ detail, job, input }: { detail: JobDetail; job: JobView; input: string }): JSX.Element {
  const box = useRef<HTMLDivElement>(null)
  const isAtEnd = useRef(true)
  useEffect(() => void (isAtEnd.current && box.current?.scrollTo(0, box.current.scrollHeight)))
  const onScroll = ({
    currentTarget: { scrollTop, clientHeight, scrollHeight }
  }: {
    currentTarget: HTMLElement
  }): void => void (isAtEnd.current = scrollTop + clientHeight >= scrollHeight - 4)
  const whole = job.kind === 'detached' ? ` All of it: burla-node jobs logs ${job.id}` : ''
  return (
    <>
      <div ref={box} class="logs" role="region" aria-label="Output" tabIndex={0} onScroll={onScroll}>
        {detail.logs.map((entry, at) => (
          <p key={at} class={entry.stream}>
            <bdi class="quiet">
              {entry.index === undefined ? '' : `${entry.index} `}
              {entry.node}
            </bdi>
            <span>{entry.text}</span>
          </p>
        ))}
        {detail.logs.length === 0 && <p class="quiet">No output{input && ` of input ${input}`} is here.</p>}
      </div>
      {detail.areLogsCut && <p class="quiet">Only the latest output is kept here, and that of failed inputs.{whole}</p>}
    </>
  )
}

export function Job({ job, mesh }: { job: JobView; mesh: MeshView }): JSX.Element {
  const [input, setInput] = useState('')
  const { value: detail } = usePolled<JobDetail>(`jobs/${job.id}?input=${encodeURIComponent(input)}`)
  const heading = useRef<HTMLHeadingElement>(null)
  const field = useRef<HTMLInputElement>(null)
  useEffect(() => heading.current!.focus(), [])
  const showInput = (index: number): void => {
    setInput(String(index))
    field.current!.focus()
  }
  return (
    <section aria-labelledby="job" class="card">
      <div class="title">
        <h2 id="job" ref={heading} tabIndex={-1}>
          <bdi>{job.name}</bdi>{' '}
          <small>{[job.id, job.needs, job.running > 0 && `${job.running} running`].filter(Boolean).join(' · ')}</small>
        </h2>
        <Cancel job={job} />
      </div>
      {noteOf(job) && <p class="note">{noteOf(job)}</p>}
      <ul class="legend" aria-label="Each node’s share">
        {job.shares.map(([node, count]) => (
          <li key={node}>
            <i class={colourOf(node, mesh)} /> <bdi>{node}</bdi> <span class="quiet">{counted(count, 'input')}</span>
          </li>
        ))}
      </ul>
      <h3>Shards by node</h3>
      {detail && detail.spans.length > 0 ? (
        <Timeline detail={detail} onInput={showInput} />
      ) : (
        <p class="quiet">
          {job.done + job.failed > 0 ? 'Nodes remember the shards of recent jobs only.' : 'None has started.'}{' '}
          {detail?.marks.map(mark => mark.text).join(' ')}
        </p>
      )}
      <div class="halves">
        <div>
          <h3>Errors by cause</h3>
          {detail?.causes.map(cause => (
            <Cause key={cause.name + cause.message} cause={cause} onInput={showInput} />
          ))}
          {!detail?.causes.length && <p class="quiet">{job.failed > 0 ? 'They are no longer kept here.' : 'None.'}</p>}
        </div>
        <div>
          <div class="title">
            <h3>Logs</h3>
            <label class="quiet">
              Of input{' '}
              <input
                ref={field}
                type="number"
                min="0"
                placeholder="all"
                value={input}
                onInput={event => setInput(event.currentTarget.value)}
              />
            </label>
          </div>
          {detail && <Logs detail={detail} job={job} input={input} />}
        </div>
      </div>
    </section>
  )
}
