import { spawn } from 'node:child_process'
import type { Mesh } from '../../mesh/mesh.js'
import type { Waker } from '../../mesh/waker.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { Settings } from '../settings.js'

export const DEFAULT_GROW_EVERY_SECONDS = 60
/** So that a command which hangs does not end growth for good. */
const COMMAND_MS = 15 * 60_000

type GrowEvent = { event: 'grow'; action: string } | { event: 'warning'; message: string }

/** Answers jobs that ask for more machines. */
export class Grower {
  #running = false
  #ranAtMs = -Infinity

  constructor(
    private readonly mesh: Mesh,
    private readonly waker: Waker,
    private readonly settings: Settings,
    private readonly emit: (event: GrowEvent) => void
  ) {}

  onAdvert(advert: Advert): void {
    if (!advert.grow) return
    const woken = this.waker.wake(advert.needs)
    if (woken.length > 0) this.emit({ event: 'grow', action: `sent Wake-on-LAN to ${woken.join(', ')}` })
    const { growCommand, growEverySeconds = DEFAULT_GROW_EVERY_SECONDS } = this.settings
    // Several nodes may have the command so that one is always on; the lowest peer id runs it.
    const isOurs = ![...this.mesh.nodes.values()].some(node => node.hasGrowCommand && node.peerId < this.mesh.peerId)
    if (growCommand && isOurs && !this.#running && performance.now() - this.#ranAtMs >= growEverySeconds * 1000)
      this.#run(growCommand, advert)
  }

  /** The command is the node's own. All that comes from the job is numbers, in variables. */
  #run(command: string, { needs, open }: Advert): void {
    this.#running = true
    this.#ranAtMs = performance.now()
    this.emit({ event: 'grow', action: 'running the grow command' })
    const wanted = {
      BURLA_GROW_CPUS: `${needs.milliCpus / 1000}`,
      BURLA_GROW_RAM_GB: `${needs.ramMb / 1024}`,
      BURLA_GROW_GPUS: `${needs.gpu?.count ?? 0}`,
      BURLA_GROW_SLOTS: `${open}`
    }
    const child = spawn(command, {
      shell: true,
      env: { ...process.env, ...wanted },
      stdio: ['ignore', 2, 2],
      timeout: COMMAND_MS,
      killSignal: 'SIGKILL'
    })
    const finish = (problem?: string): void => {
      this.#running = false
      if (problem) this.emit({ event: 'warning', message: `The grow command failed: ${problem}.` })
    }
    child
      .on('error', error => finish(error.message))
      .on('exit', (code, signal) => finish(code === 0 ? undefined : `it ended with ${code ?? signal}`))
  }
}
