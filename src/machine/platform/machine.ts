import { availableParallelism, cpus, freemem, totalmem } from 'node:os'
import { dirname, join } from 'node:path'
import { MIB } from '../../protocol/limits.js'
import { TICKS_PER_SECOND } from './process-table.js'
import { fieldIn, isLinux, readOrEmpty } from './system.js'

/** This process's cgroup for one controller and all above it, since a limit on any of them applies. */
export function cgroupDirs(controller: string, root = '/'): string[] {
  const lines = readOrEmpty(join(root, 'proc/self/cgroup'))
    .split('\n')
    .map(line => line.split(':'))
  const v1 = lines.find(([, controllers]) => controllers?.split(',').includes(controller))
  const path = (v1 ?? lines.find(([id]) => id === '0'))?.[2]
  const dirs: string[] = []
  for (let at = path; at?.startsWith('/'); at = at === '/' ? undefined : dirname(at))
    dirs.push(join(root, 'sys/fs/cgroup', v1?.[1] ?? '', at))
  return dirs
}

function positive(text: string | undefined): number {
  return Number(text) > 0 ? Number(text) : Infinity
}

/** What this machine has and what is in use, within the limits of our cgroup and CPU affinity. */
export class Machine {
  readonly cpus: number
  readonly ramMb: number
  /** The CPUs that we may run on; a cgroup may allow us only part of their time. */
  readonly cores = availableParallelism()
  readonly #memoryLimits: { dir: string; limitMb: number }[]
  /** As in /proc/stat, such as `cpu0`. Empty where that is not known. */
  readonly allowedCpus: Set<string>

  /** `root` is where /proc and /sys are. */
  constructor(private readonly root = '/') {
    const quotas = cgroupDirs('cpu', root).map(dir => {
      const [quota, period] = readOrEmpty(join(dir, 'cpu.max')).split(' ')
      return (
        positive(quota || readOrEmpty(join(dir, 'cpu.cfs_quota_us'))) /
        Number(period ?? (readOrEmpty(join(dir, 'cpu.cfs_period_us')) || 1))
      )
    })
    this.cpus = Math.min(this.cores, ...quotas)
    this.#memoryLimits = cgroupDirs('memory', root)
      .map(dir => ({
        dir,
        limitMb: positive(readOrEmpty(join(dir, 'memory.max')) || readOrEmpty(join(dir, 'memory.limit_in_bytes'))) / MIB
      }))
      .filter(({ limitMb }) => limitMb < totalmem() / MIB)
    this.ramMb = Math.min(totalmem() / MIB, ...this.#memoryLimits.map(({ limitMb }) => limitMb))
    const ranges =
      /^Cpus_allowed_list:\s*(.*)/m.exec(readOrEmpty(join(root, 'proc/self/status')))?.[1]?.split(',') ?? []
    this.allowedCpus = new Set(
      ranges
        .map(range => range.split('-').map(Number))
        .flatMap(([first = 0, last = first]) => Array.from({ length: last - first + 1 }, (_, at) => `cpu${first + at}`))
    )
  }

  /** What could be used without swapping. */
  freeRamMb(): number {
    // macOS counts its file cache as used, which would make every Mac look full.
    const machineMb = isLinux
      ? (fieldIn(readOrEmpty(join(this.root, 'proc/meminfo')), 'MemAvailable') ?? Infinity) / 1024
      : process.platform === 'win32'
        ? freemem() / MIB
        : this.ramMb
    const groups = this.#memoryLimits.map(({ dir, limitMb }) => {
      const used = Number(readOrEmpty(join(dir, 'memory.current')) || readOrEmpty(join(dir, 'memory.usage_in_bytes')))
      const stat = readOrEmpty(join(dir, 'memory.stat'))
      const cached = ['inactive_file', 'active_file'].reduce(
        (sum, name) => sum + (fieldIn(stat, `total_${name}`) ?? fieldIn(stat, name) ?? 0),
        0
      )
      return limitMb - (used - cached) / MIB
    })
    return Math.min(machineMb, ...groups)
  }

  /** For display. On macOS it includes the file cache. */
  usedRamMb(): number {
    return Math.max(0, this.ramMb - (isLinux ? this.freeRamMb() : freemem() / MIB))
  }

  /** For display: `busySeconds`, or else the like for all CPUs. */
  cpuSeconds(): number {
    if (isLinux) return this.busySeconds()
    return cpus().reduce((sum, { times }) => sum + (times.user + times.nice + times.sys) / 1000, 0)
  }

  /** CPU time used on our CPUs by all programs since boot. Zero where that is not known. */
  busySeconds(): number {
    const rows = readOrEmpty(join(this.root, 'proc/stat'))
      .split('\n')
      .map(line => line.split(/\s+/))
    const ticks = rows
      .filter(([name]) => this.allowedCpus.has(name!))
      .map(([, user, nice, system]) => Number(user) + Number(nice) + Number(system))
    return ticks.reduce((sum, one) => sum + one, 0) / TICKS_PER_SECOND
  }
}
