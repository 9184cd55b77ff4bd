// The benchmarks of connections, and of how a mesh's costs grow with its size. BENCH_NODES sets the number of daemons.
import { canMakeLan, LAN_NEEDS } from '../test/harness/lan.js'
import { atLeast, atMost, NEEDS_LINUX, under, US } from './beside-peers.js'

const WORKERS = 256
const CALLS = 1024

export function meshSize({ node, rounds }, nodes = Number(process.env.BENCH_NODES) || undefined) {
  const onLoopback = nodes ?? 24
  const onLan = nodes ?? 32
  const muxers = (title, work) => ({
    title,
    inTurn: { [US]: () => node('wire.js', 'ours', work), yamux: () => node('wire.js', 'yamux', work) },
    goals: [atLeast(1, 'yamux')]
  })
  return {
    'muxer-large': muxers('Writes of 250 KB, echoed on one stream, MB/s', 'large'),
    'muxer-small': muxers('Writes of 100 bytes, echoed on one stream, round trips/s', 'small'),
    linking: {
      title: `${onLoopback} daemons that start, link and idle for a minute, CPU seconds`,
      lacks: NEEDS_LINUX,
      atOnce: { '': () => node('linking.js', onLoopback, 60) },
      goals: [atMost(1.8, 'lone starts', 'starting, linking and idling')]
    },
    lan: {
      title: `${onLan} daemons in network namespaces, and 1,024 sleeping calls on 256 workers, seconds`,
      lacks: canMakeLan ? undefined : LAN_NEEDS,
      atOnce: { '': () => node('lan.js', onLan, WORKERS, CALLS, rounds) },
      goals: [under(20, 'until all pairs are linked'), under(1, 'until all calls have started')]
    }
  }
}
