import { readdirSync } from 'node:fs'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { WORKER_MARK } from './processes.js'
import { fieldIn, isLinux, readOrEmpty } from './system.js'

const debug = debugFor('machine')

export const TICKS_PER_SECOND = 100
/** Otherwise each worker with a memory limit has to watch itself. */
export const CAN_MEASURE_OTHERS = isLinux

interface Stat {
  isZombie: boolean
  /** It is on a CPU, or waits for one. */
  isRunnable: boolean
  parent: number
  session: number
  /** With that of the children that it has waited for. */
  cpuTicks: number
  /** Tells a process from a later one with the same id. */
  startedAt: string
}

function statOf(pid: number, thread?: string): Stat | undefined {
  const text = readOrEmpty(thread ? `/proc/${pid}/task/${thread}/stat` : `/proc/${pid}/stat`)
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ')
  if (fields.length < 20) return undefined
  const cpuTicks = fields.slice(11, 15).reduce((sum, field) => sum + Number(field), 0)
  return {
    isZombie: fields[0] === 'Z',
    isRunnable: fields[0] === 'R',
    parent: Number(fields[1]),
    session: Number(fields[3]),
    cpuTicks,
    startedAt: fields[19]!
  }
}

/** Mapped files are left out: the kernel can drop them, and all workers share Node's own. */
function privateMb(pid: number): number {
  const status = readOrEmpty(`/proc/${pid}/status`)
  return ['RssAnon', 'RssShmem', 'VmSwap'].reduce((kib, name) => kib + (fieldIn(status, name) ?? 0), 0) / 1024
}

/** Counts a page that forked processes share only once. It walks their page tables, so it is slow. */
function proportionalMb(pid: number): number {
  const rollup = readOrEmpty(`/proc/${pid}/smaps_rollup`)
  if (fieldIn(rollup, 'Pss_Anon') === undefined) return privateMb(pid)
  return ['Pss_Anon', 'Pss_Shmem', 'SwapPss'].reduce((kib, name) => kib + (fieldIn(rollup, name) ?? 0), 0) / 1024
}

/** The most memory that this process has had. `ru_maxrss` is quicker, but starts at that of the parent. */
export function ownPeakMb(): number {
  const status = readOrEmpty('/proc/self/status')
  return (
    (isLinux ? (fieldIn(status, 'VmHWM') ?? 0) - (fieldIn(status, 'RssFile') ?? 0) : process.resourceUsage().maxRSS) /
    1024
  )
}

function hasRunnableThread(pid: number): boolean {
  try {
    return readdirSync(`/proc/${pid}/task`).some(thread => statOf(pid, thread)?.isRunnable)
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot list the threads of process %d: %s', pid, error)
    return false
  }
}

function allPids(): number[] {
  return isLinux ? readdirSync('/proc').map(Number).filter(Number.isInteger) : []
}

/** Which processes descend from which worker, from /proc. On other systems it knows of none, and measures zero. */
export class ProcessTable {
  /** By worker: its scratch folder, its descendants with their start times, and the CPU time last seen of them all. */
  readonly #workers = new Map<number, { mark?: string; descendants: Map<number, string>; cpuTicks: number }>()
  /** Containers are not our children, so their time is not added to ours when they end. */
  #ticksOfContainers = 0
  #seen = new Set(allPids())
  #lastPid: string | undefined

  track(worker: number, scratchDir: string): void {
    this.#workers.set(worker, { mark: `${WORKER_MARK}=${scratchDir}\0`, descendants: new Map(), cpuTicks: 0 })
  }

  /** False if the engine numbers processes in another way than we do, as from inside a container. */
  trackContainer(init: number, containerId: string): boolean {
    if (!readOrEmpty(`/proc/${init}/cgroup`).includes(containerId)) return false
    this.#workers.set(init, { descendants: new Map(), cpuTicks: 0 })
    const startedAt = Number(statOf(init)?.startedAt)
    // Its first processes were seen before it was known.
    for (const pid of allPids()) if (Number(statOf(pid)?.startedAt) >= startedAt) this.#seen.delete(pid)
    this.#lastPid = undefined
    this.refresh()
    return true
  }

  forgetContainer(init: number): void {
    this.#ticksOfContainers += this.#workers.get(init)?.cpuTicks ?? 0
    this.#workers.delete(init)
  }

  /** Looks only at processes that are new since the last call. */
  refresh(): void {
    const lastPid = readOrEmpty('/proc/sys/kernel/ns_last_pid')
    if (lastPid && lastPid === this.#lastPid) return
    this.#lastPid = lastPid
    const pids = new Set(allPids())
    for (const { descendants } of this.#workers.values())
      for (const pid of descendants.keys()) if (!pids.has(pid)) descendants.delete(pid)
    for (const pid of pids) if (!this.#seen.has(pid) && !this.#workers.has(pid)) this.#classify(pid)
    this.#seen = pids
  }

  countDescendants(worker: number): number {
    return [...(this.#workers.get(worker)?.descendants.keys() ?? [])].filter(pid => statOf(pid)?.isZombie === false)
      .length
  }

  /** Above `exactAboveMb`, takes the time to count shared pages once. */
  memoryMb(worker: number, exactAboveMb: number): number {
    const pids = [worker, ...(this.#workers.get(worker)?.descendants.keys() ?? [])]
    const sum = (measure: (pid: number) => number): number => pids.reduce((total, pid) => total + measure(pid), 0)
    const quick = sum(privateMb)
    return pids.length > 1 && quick > exactAboveMb ? sum(proportionalMb) : quick
  }

  /** Of this process and all that it has started, living or not. */
  cpuSeconds(): number {
    const ticksOf = (pids: number[]): number => pids.reduce((ticks, pid) => ticks + (statOf(pid)?.cpuTicks ?? 0), 0)
    let ticks = ticksOf([process.pid]) + this.#ticksOfContainers
    for (const [pid, worker] of this.#workers) {
      const now = ticksOf([pid, ...worker.descendants.keys()])
      worker.cpuTicks = worker.mark ? now : Math.max(worker.cpuTicks, now)
      ticks += worker.cpuTicks
    }
    return ticks / TICKS_PER_SECOND
  }

  /** Whether any worker, or a process that one has started, is on a CPU or waits for one. */
  wantsCpu(): boolean {
    return [...this.#workers].some(([pid, { descendants }]) => [pid, ...descendants.keys()].some(hasRunnableThread))
  }

  /** For a worker that has exited. Also forgets it. */
  killDescendants(worker: number): void {
    this.#lastPid = undefined
    this.refresh()
    for (const [pid, startedAt] of this.#workers.get(worker)?.descendants ?? []) {
      try {
        if (statOf(pid)?.startedAt === startedAt) process.kill(pid, 'SIGKILL')
      } catch (error) {
        // Most likely it has just ended by itself.
        debug('cannot kill process %d, left by worker %d: %s', pid, worker, error)
      }
    }
    this.#workers.delete(worker)
  }

  #classify(pid: number): void {
    const stat = statOf(pid)
    if (!stat) return
    const workers = [...this.#workers]
    let found = workers.find(
      ([worker, { descendants }]) => worker === stat.session || worker === stat.parent || descendants.has(stat.parent)
    )
    if (!found) {
      const environment = readOrEmpty(`/proc/${pid}/environ`)
      found = workers.find(([, { mark }]) => mark && environment.includes(Buffer.from(mark).toString('latin1')))
    }
    found?.[1].descendants.set(pid, stat.startedAt)
  }
}
