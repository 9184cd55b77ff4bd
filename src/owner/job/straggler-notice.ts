import { formatDuration } from '../../base/format.js'
import type { JobPlan, OwnerEffect } from '../../scheduler/owner/state.js'
import type { Located } from '../trace/tracer.js'

type Straggler = Extract<OwnerEffect, { type: 'straggler' }>

function remedy({ isCopied }: Straggler, { speculate }: JobPlan): string {
  if (isCopied) return 'It also starts on another node, and the first result counts.'
  if (speculate) return 'No other node can take a copy of it now.'
  return 'With the option speculate, such an input also starts on another node.'
}

export function describeStraggler(straggler: Straggler, { index }: Located, plan: JobPlan): string {
  const { nodeName, count, runMs, usualMs } = straggler
  const call = count > 1 ? `the batch that starts at input ${index}` : `input ${index}`
  const usual = formatDuration(Math.max(0.1, usualMs / 1000))
  const news = `${call} has run for ${formatDuration(runMs / 1000)} on ${nodeName}, and most calls end within ${usual}.`
  return `${news} ${remedy(straggler, plan)}`
}
