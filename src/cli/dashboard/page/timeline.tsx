import type { JSX } from 'preact'
import { counted, formatDuration } from '../../../base/format.js'
import type { JobDetail, SpanView } from '../../watch/view.js'

const TICKS = [0, 0.25, 0.5, 0.75, 1]
const LEGEND = {
  done: 'done',
  running: 'running',
  slow: 'slow',
  failed: 'had a failure',
  lost: 'lost or given back',
  again: 'taken over'
}

const lookOf = ({ kind, isSlow }: SpanView): keyof typeof LEGEND =>
  isSlow && (kind === 'done' || kind === 'running') ? 'slow' : kind

function describe(span: SpanView): string {
  const what =
    span.inputs === 1 ? `input ${span.firstInput}` : `${counted(span.inputs, 'input')} from ${span.firstInput}`
  const shards = span.shards > 1 ? ` in ${span.shards} shards` : ''
  return `${what}${shards} on ${span.node}, ${formatDuration((span.end - span.start) / 1000)}`
}

export function Timeline({ detail, onInput }: { detail: JobDetail; onInput: (index: number) => void }): JSX.Element {
  const { spans, marks } = detail
  const times = [...spans.flatMap(span => [span.start, span.end]), ...marks.map(mark => mark.at)]
  const from = Math.min(...times)
  const length = Math.max(1, Math.max(...times) - from)
  const percent = (ms: number): string => `${(100 * ms) / length}%`
  const nodes = [...new Set(spans.map(span => span.node))].sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
  const slowest = spans.filter(span => span.isSlow).sort((a, b) => b.end - b.start - (a.end - a.start))
  const events = [
    ...marks,
    ...slowest.slice(0, 3).map(span => ({ at: span.start, text: `Straggler: ${describe(span)}.` }))
  ]
  return (
    <>
      <div class="timeline">
        {nodes.map(node => {
          const own = spans.filter(span => span.node === node)
          const rows = 1 + Math.max(...own.map(span => span.row))
          const rowPx = Math.max(3, Math.min(16, Math.floor(64 / rows)))
          const inputs = own.reduce((sum, span) => sum + span.inputs, 0)
          return (
            <div key={node} class="lane">
              <bdi>{node}</bdi>
              <svg height={rows * rowPx} role="img" aria-label={`${node} has had ${counted(inputs, 'input')}`}>
                {own.map((span, at) => (
                  <rect
                    key={at}
                    class={lookOf(span)}
                    x={percent(span.start - from)}
                    width={percent(Math.max(span.end - span.start, length / 500))}
                    y={span.row * rowPx}
                    height={rowPx - 1}
                    onClick={() => onInput(span.firstInput)}
                  >
                    <title>{`${describe(span)}: ${LEGEND[lookOf(span)]}`}</title>
                  </rect>
                ))}
                {marks.map((mark, at) => (
                  <line
                    key={at}
                    x1={percent(mark.at - from)}
                    x2={percent(mark.at - from)}
                    y1="-4"
                    y2={rows * rowPx + 4}
                  />
                ))}
              </svg>
            </div>
          )
        })}
        <div class="lane">
          <span />
          <div class="axis quiet">
            {TICKS.map(share => (
              <span key={share}>{formatDuration((share * length) / 1000)}</span>
            ))}
          </div>
        </div>
      </div>
      <ul class="legend quiet">
        {Object.entries(LEGEND).map(([look, words]) => (
          <li key={look}>
            <i class={look} /> {words}
          </li>
        ))}
      </ul>
      <ul class="events">
        {events
          .sort((a, b) => a.at - b.at)
          .map((event, at) => (
            <li key={at}>
              <span class="quiet">{formatDuration((event.at - from) / 1000)}</span> {event.text}
            </li>
          ))}
      </ul>
    </>
  )
}
