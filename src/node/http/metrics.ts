// A node's own figures, in Prometheus' text format.
import { createServer } from 'node:http'
import { freeDiskGb } from '../../machine/platform/system.js'
import { MIB } from '../../protocol/limits.js'
import { NodeAvailability } from '../../protocol/messages/membership.js'
import type { Node } from '../node.js'
import { type HttpService, listenOn } from './listen.js'

const GIB = 1024 * MIB

type Sample = [labels: Record<string, string | number>, value: number | undefined]

const quoted = (value: string | number): string => `"${String(value).replace(/[\\"]/g, '\\$&').replace(/\n/g, '\\n')}"`

function family(name: string, help: string, samples: number | undefined | Sample[]): string {
  const lines = (Array.isArray(samples) ? samples : [[{}, samples] as Sample]).flatMap(([labels, value]) => {
    const pairs = Object.entries(labels).map(([key, text]) => `${key}=${quoted(text)}`)
    return Number.isFinite(value) ? `burla_${name}${pairs.length > 0 ? `{${pairs.join()}}` : ''} ${value}\n` : []
  })
  const type = name.endsWith('_total') ? 'counter' : 'gauge'
  return lines.length > 0 ? `# HELP burla_${name} ${help}\n# TYPE burla_${name} ${type}\n${lines.join('')}` : ''
}

function metricsOf({ mesh, usage, calls, equipment }: Node, home: string): string {
  const self = mesh.self()!
  const { machine } = usage!
  const bytes = (amount: number | undefined, unit: number): number => Math.round((amount ?? NaN) * unit)
  const perGpu = (read: (gpu: (typeof self.gpus)[number]) => number | undefined): Sample[] =>
    self.gpus.map(gpu => [{ gpu: gpu.index, model: gpu.model }, read(gpu)])
  return [
    family('node_info', 'Which node this is.', [[{ name: self.name, version: self.version, peer_id: self.peerId }, 1]]),
    family(
      'node_state',
      '1 for the state that the node is in.',
      NodeAvailability.options.map(state => [{ state }, Number(state === self.state)])
    ),
    family('peers', 'Other nodes that it is connected to.', mesh.nodes.size),
    family('workers', 'Its workers, idle ones included.', self.counters.workers),
    family('calls_total', 'Attempts that have ended on it.', [
      [{ outcome: 'done' }, calls.done],
      [{ outcome: 'failed' }, calls.failed]
    ]),
    family('offered_cpus', 'CPUs that it offers.', self.cpus),
    family('free_cpus', 'CPUs that a new job could have.', self.freeCpus),
    family('offered_memory_bytes', 'Memory that it offers.', bytes(self.ramGb, GIB)),
    family('free_memory_bytes', 'Memory that a new job could reserve.', bytes(self.freeRamGb, GIB)),
    family('machine_cpu_seconds_total', 'CPU time used by all programs of the machine.', machine.cpuSeconds()),
    family('machine_used_memory_bytes', 'Memory used by all programs of the machine.', bytes(machine.usedRamMb(), MIB)),
    family('free_disk_bytes', 'Room on the disk of BURLA_HOME.', bytes(freeDiskGb(home), 1e9)),
    family('daemon_resident_memory_bytes', 'Memory of the daemon, without its workers.', process.memoryUsage.rss()),
    family(
      'gpu_free',
      '1 if a new job could have the GPU.',
      perGpu(gpu => Number(gpu.state === 'free'))
    ),
    family(
      'gpu_load_ratio',
      'How busy the GPU is, from 0 to 1.',
      perGpu(gpu => (equipment.gpus.load.get(gpu.index) ?? NaN) / 100)
    ),
    family(
      'gpu_used_memory_bytes',
      'GPU memory in use.',
      perGpu(gpu => bytes(gpu.usedGb, 1e9))
    )
  ].join('')
}

export function serveMetrics(at: { host: string; port: number }, node: Node, home: string): Promise<HttpService> {
  const server = createServer((request, response) => {
    const isAsked = request.url?.split('?')[0] === '/metrics' && ['GET', 'HEAD'].includes(request.method!)
    response
      .writeHead(isAsked ? 200 : 404, { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' })
      .end(isAsked ? metricsOf(node, home) : 'Try GET /metrics.\n')
  })
  server.maxConnections = 32
  return listenOn(server, at, '--metrics', 'Give another, or --metrics auto for none.')
}
