// What the dashboard's page and `status --watch` show. Times are on this machine's clock, in ms since 1970.

export interface UsageView {
  at: number
  cpuPercent: number
  ramGb: number
  gpuPercent?: number
  gpuGb?: number
}

export interface NodeView {
  peerId: string
  name: string
  /** As in `status`, or `away` or `incompatible`. */
  state: string
  address: string
  /** The name of the node through which this machine reaches it, unless it does so directly. */
  relay?: string
  version: string
  cpus: number
  freeCpus: number
  /** Of the whole machine, as is `usage`. */
  machineRamGb: number
  gpus: string
  usage: UsageView[]
}

export interface JobView {
  id: string
  kind: 'map' | 'pool' | 'queue' | 'detached'
  name: string
  owner: string
  state: 'waiting' | 'running' | 'idle' | 'done' | 'failed' | 'cancelled' | 'lost'
  waiting?: string
  error?: string
  needs?: string
  done: number
  failed: number
  running: number
  total?: number
  rate: number
  shares: [node: string, inputs: number][]
  startedAt: number
  endedAt?: number
  canCancel: boolean
}

export interface MeshView {
  now: number
  /** Why no node answers. */
  problem?: string
  nodes: NodeView[]
  jobs: JobView[]
}

export interface SpanView {
  node: string
  row: number
  kind: 'done' | 'running' | 'again' | 'failed' | 'lost'
  isSlow: boolean
  start: number
  end: number
  shards: number
  inputs: number
  firstInput: number
}

export interface CauseView {
  name: string
  message: string
  stack: string
  count: number
  inputs: number[]
  nodes: string[]
}

export interface JobDetail {
  spans: SpanView[]
  marks: { at: number; text: string }[]
  causes: CauseView[]
  logs: { index?: number; node: string; stream: string; text: string }[]
  /** Some of what the job has printed is no longer kept, or is more than is shown. */
  areLogsCut: boolean
}
