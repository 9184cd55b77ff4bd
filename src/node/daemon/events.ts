import type { NodeAvailability, Presence } from '../../protocol/messages/membership.js'

export type DaemonEvent =
  | ({ event: 'ready' } & Pick<Presence, 'name' | 'peerId' | 'addresses' | 'cpus' | 'ramGb' | 'gpus' | 'runtimes'>)
  | { event: 'mesh-created'; token: string }
  | { event: 'node-joined' | 'node-left'; name: string; peerId: string }
  | { event: 'renamed'; name: string; message: string }
  | { event: 'state'; state: NodeAvailability }
  | { event: 'grow'; action: string }
  | { event: 'warning' | 'failed' | 'handing-over'; message: string }
  | { event: 'http' | 'metrics'; url: string }
  | { event: 'stopped' }
