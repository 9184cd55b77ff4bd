// node --import tsx scale.js NODES CALL_MS: the production scheduler in the simulator, on nodes of 8 slots.
import { cpus, Simulation } from '../../test/scheduler/simulator/simulation.js'

const [nodes, callMs] = process.argv.slice(2).map(Number)
const [SLOTS, IDEAL_MS] = [8, 10_000]

const sim = new Simulation()
// That check looks at every node for each shard.
sim.onRunStarted = () => {}
const counts = { toOwner: 0, toNodes: 0, adverts: 0, records: 0, ownerMs: 0 }

for (let at = 0; at < nodes; at++) {
  const node = sim.addNode(`node-${at}`, cpus(SLOTS))
  const { dispatch } = node
  node.dispatch = event => {
    if (event.type === 'message') counts.toNodes++
    if (event.type === 'advert') counts.adverts++
    dispatch(event)
  }
}
sim.network.writeRecord = () => counts.records++
const owner = sim.submit({ inputs: (nodes * SLOTS * IDEAL_MS) / callMs, durationMs: () => callMs })
const { dispatch } = owner
owner.dispatch = event => {
  const startedAt = performance.now()
  if (event.type === 'message') counts.toOwner++
  dispatch(event)
  counts.ownerMs += performance.now() - startedAt
}
sim.finish(10 * IDEAL_MS)

const seconds = owner.finishedAtMs / 1000
const messages = (counts.toOwner + counts.toNodes) / seconds
console.log(
  JSON.stringify({
    'share of the ideal speed': [IDEAL_MS / owner.finishedAtMs],
    'messages/s of a node': [(messages + (counts.adverts + counts.records) / seconds) / nodes],
    'messages/s of the owner': [messages],
    '% of a core in its scheduler': [counts.ownerMs / seconds / 10]
  })
)
