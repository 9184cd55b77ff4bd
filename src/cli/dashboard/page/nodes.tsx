import type { JSX } from 'preact'
import { counted, formatDuration } from '../../../base/format.js'
import type { NodeView, UsageView } from '../../watch/view.js'
import { relayInWords } from '../../watch/words.js'

const LEAST_WINDOW_MS = 60_000
/** Samples come every 2 s, so a longer gap is a time when the node was away. */
const GAP_MS = 8000

interface Series {
  label: string
  text: string
  /** From 0 to 1. */
  share(usage: UsageView): number
}

function pathOf(usage: UsageView[], series: Series, now: number, windowMs: number): string {
  const x = ({ at }: UsageView): string => (100 - (100 * (now - at)) / windowMs).toFixed(2)
  const isApart = (a?: UsageView, b?: UsageView): boolean => !a || !b || b.at - a.at > GAP_MS
  const step = (one: UsageView, at: number): string =>
    `${isApart(usage[at - 1], one) ? `M${x(one)} 20` : ''}L${x(one)} ${(20 - 20 * series.share(one)).toFixed(2)}${isApart(one, usage[at + 1]) ? 'V20Z' : ''}`
  return usage.map(step).join('')
}

function seriesOf({ usage, machineRamGb, gpus, state }: NodeView): Series[] {
  const last = state === 'away' ? undefined : usage.at(-1)
  const gpuText = [
    last?.gpuPercent === undefined ? '' : `${Math.round(last.gpuPercent)}%`,
    last?.gpuGb === undefined ? '' : `${last.gpuGb.toFixed(1)} GB`
  ]
  return [
    { label: 'CPU', text: last ? `${last.cpuPercent}%` : '', share: one => one.cpuPercent / 100 },
    {
      label: 'RAM',
      text: last ? `${last.ramGb.toFixed(1)}/${machineRamGb.toFixed(0)} GB` : '',
      share: one => one.ramGb / machineRamGb
    },
    ...(gpus
      ? [
          {
            label: 'GPU',
            text: gpuText.filter(Boolean).join(', '),
            share: (one: UsageView) => (one.gpuPercent ?? 0) / 100
          }
        ]
      : [])
  ]
}

export function Nodes({ nodes, now }: { nodes: NodeView[]; now: number }): JSX.Element {
  const windowMs = Math.max(LEAST_WINDOW_MS, ...nodes.map(node => now - (node.usage[0]?.at ?? now)))
  const span = `the last ${formatDuration(windowMs / 1000)}`
  return (
    <section aria-labelledby="nodes">
      <h2 id="nodes">
        Nodes <small>whole machines, over {span}</small>
      </h2>
      <ul class="cards">
        {nodes.map(node => (
          <li key={node.peerId} class={`card ${node.state === 'away' ? 'faded' : ''}`}>
            <h3>
              <bdi>{node.name}</bdi> <span class={`state ${node.state}`}>{node.state}</span>
            </h3>
            <p class="quiet">
              {[
                node.address,
                relayInWords(node.relay),
                counted(node.cpus, 'CPU'),
                node.gpus,
                node.state === 'incompatible' && `version ${node.version}`
              ]
                .filter(Boolean)
                .join(' · ')}
            </p>
            {seriesOf(node).map(series => (
              <div key={series.label} class="series">
                <span class="quiet">{series.label}</span>
                <svg
                  viewBox="0 0 100 20"
                  preserveAspectRatio="none"
                  role="img"
                  aria-label={`${series.label} use over ${span}`}
                >
                  <path d={pathOf(node.usage, series, now, windowMs)} />
                </svg>
                <span>{series.text || '–'}</span>
              </div>
            ))}
          </li>
        ))}
      </ul>
      {nodes.length === 1 && (
        <p class="quiet">
          To add a machine, run <code>burla-node add HOST</code>.
        </p>
      )}
    </section>
  )
}
