import { mdns } from '@libp2p/mdns'
import { debugFor } from '../../base/debug.js'

const debug = debugFor('mesh')

/** One for all meshes, so that a new node can tell its user about a mesh that it has no key for. */
const SERVICE_TAG = '_burla-node._udp.local'
/** All hear all answers. A node that starts asks at once, so others need not ask often. */
const ASK_EVERY_MS = { client: 15_000, node: 60_000 }
const REPEAT_AFTER_MS = 10_000
/** A node that leaves the answering to others still answers this often, in case those cannot be dialed. */
const ANSWER_ANYWAY_MS = 60_000
/** While a lab starts up, one answer serves all who have asked within this time. */
const CROWD_PAUSE_MS = 1000
const MAX_REMEMBERED = 4096

export interface MulticastHooks {
  onOverheard(peerId: string): unknown
  /** Whether enough other members answer here. Any one of them tells the asker of the rest. */
  othersAnswer(): boolean
  isCrowd(): boolean
}

interface Query {
  questions: { name: string }[]
}

interface Response {
  answers?: { type: string; data?: unknown }[]
}

type Discovery = ReturnType<ReturnType<typeof mdns>> & {
  _onMdnsResponse(response: Response): void
  _onMdnsQuery(query: Query): void
  stop(): Promise<void>
}

const inThisThread = new Set<Discovery>()

/** For a thread that is about to be terminated: Node aborts the process if a datagram arrives at that moment. */
export async function stopAllMulticast(): Promise<void> {
  await Promise.all([...inThisThread].map(discovery => discovery.stop().catch(debug.swallow('cannot stop mDNS'))))
}

/** If every node answered every question, each would read a number of answers that grows with the square of the mesh. */
export function sparingly(answer: (query: Query) => void, hooks: MulticastHooks): (query: Query) => void {
  let answeredAtMs = performance.now()
  /** Set while an answer is put off. */
  let timer: NodeJS.Timeout | undefined
  const answerNow = (query: Query): void => {
    timer = undefined
    answeredAtMs = performance.now()
    answer(query)
  }
  return query => {
    if (timer || query.questions[0]?.name !== SERVICE_TAG) return
    const quietMs = performance.now() - answeredAtMs
    if (quietMs < ANSWER_ANYWAY_MS && hooks.othersAnswer()) return
    const isTooSoon = quietMs < CROWD_PAUSE_MS && hooks.isCrowd()
    if (isTooSoon) timer = setTimeout(answerNow, CROWD_PAUSE_MS - quietMs, query).unref()
    else answerNow(query)
  }
}

export function multicastDiscovery(isNode: boolean, hooks: MulticastHooks): ReturnType<typeof mdns> {
  const make = mdns({ serviceTag: SERVICE_TAG, interval: ASK_EVERY_MS[isNode ? 'node' : 'client'], broadcast: isNode })
  const heardAtMs = new Map<string, number>()
  return components => {
    const discovery = make(components) as Discovery
    inThisThread.add(discovery)
    const take = discovery._onMdnsResponse.bind(discovery)
    // Reading an answer is slow, and while a lab starts up each comes dozens of times.
    discovery._onMdnsResponse = response => {
      const said = String(response.answers?.map(answer => answer.data))
      if (performance.now() - (heardAtMs.get(said) ?? -Infinity) < REPEAT_AFTER_MS) return
      if (heardAtMs.size >= MAX_REMEMBERED) heardAtMs.clear()
      heardAtMs.set(said, performance.now())
      take(response)
    }
    discovery._onMdnsQuery = sparingly(discovery._onMdnsQuery.bind(discovery), hooks)
    discovery.addEventListener('peer', ({ detail }) => hooks.onOverheard(detail.id.toString()))
    return discovery
  }
}
