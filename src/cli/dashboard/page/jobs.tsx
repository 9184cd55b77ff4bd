import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { formatNumber } from '../../../base/format.js'
import type { JobView, MeshView } from '../../watch/view.js'
import { noteOf, progressOf, rateOf, sharesInWords, timeOf } from '../../watch/words.js'

const SHOWN_ENDED = 5
const NODE_COLOURS = 8

export function Shares({ job, mesh }: { job: JobView; mesh: MeshView }): JSX.Element {
  const rest = Math.max(0, (job.total ?? 0) - job.done - job.failed)
  return (
    <div
      class="bar"
      role="img"
      aria-label={sharesInWords(job) || 'no node has finished an input'}
      title={sharesInWords(job)}
    >
      {job.shares.map(([node, count]) => (
        <i key={node} class={colourOf(node, mesh)} style={{ flexGrow: count }} />
      ))}
      {job.shares.length === 0 && <i class="unknown" style={{ flexGrow: job.done + job.failed }} />}
      <i style={{ flexGrow: rest }} />
    </div>
  )
}

export function colourOf(name: string, { nodes }: MeshView): string {
  const at = nodes.findIndex(node => node.name === name)
  return at < 0 ? 'unknown' : `node-${at % NODE_COLOURS}`
}

function Empty(): JSX.Element {
  return (
    <div class="card empty">
      <p>
        No jobs yet. They show here within a second of starting, from any machine of the mesh. Try one from a shell:
      </p>
      <pre>seq 20 | burla-node map -- sleep 1.{'{}'}</pre>
      <p>Or from a script:</p>
      <pre>{"import { remoteParallelMap } from 'burla-node'\nawait remoteParallelMap(x => x * 2, [1, 2, 3])"}</pre>
    </div>
  )
}

export function Jobs({ mesh, chosenId }: { mesh: MeshView; chosenId: string }): JSX.Element {
  const [showsAll, setShowsAll] = useState(false)
  const few = mesh.jobs.filter(job => job.endedAt === undefined).length + SHOWN_ENDED
  const jobs = mesh.jobs.filter((job, at) => showsAll || at < few || job.id === chosenId)
  return (
    <section aria-labelledby="jobs">
      <h2 id="jobs">Jobs</h2>
      {jobs.length === 0 ? (
        <Empty />
      ) : (
        <div class="card scrolls">
          <table>
            <thead>
              <tr>
                {['Job', 'State', 'Progress, by node', 'Done', 'Failed', 'Rate', 'Time'].map(name => (
                  <th key={name} scope="col">
                    {name}
                  </th>
                ))}
              </tr>
            </thead>
            <tbody>
              {jobs.map(job => (
                <tr key={job.id} class={job.id === chosenId ? 'chosen' : ''}>
                  <th scope="row">
                    <a href={`#${job.id}`} aria-current={job.id === chosenId}>
                      <bdi>{job.name}</bdi>
                    </a>{' '}
                    <small>
                      {job.kind === 'detached' ? 'detached job' : job.kind} of <bdi>{job.owner}</bdi>
                    </small>
                  </th>
                  <td>
                    <span class={`state ${job.state}`}>{job.state}</span>
                  </td>
                  <td class="wide">{job.waiting ? noteOf(job) : <Shares job={job} mesh={mesh} />}</td>
                  <td>{progressOf(job)}</td>
                  <td class="bad">{job.failed > 0 && formatNumber(job.failed)}</td>
                  <td>{rateOf(job)}</td>
                  <td>{timeOf(job, mesh.now)}</td>
                </tr>
              ))}
            </tbody>
          </table>
          {mesh.jobs.length > few && (
            <button onClick={() => setShowsAll(!showsAll)}>
              {showsAll ? 'Show fewer' : `Show all ${mesh.jobs.length}`}
            </button>
          )}
        </div>
      )}
    </section>
  )
}
