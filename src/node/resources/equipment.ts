import { ConfigurationError } from '../../protocol/errors.js'
import type { Needs } from '../../protocol/messages/membership.js'
import type { Equipment } from '../../protocol/needs.js'
import type { DockerRuntime } from '../docker/docker-runtime.js'
import type { Gpus } from './gpus.js'
import type { Interpreters } from './interpreters.js'

/** Each look starts `nvidia-smi`, which keeps a card from sleeping, so an idle node looks seldom. */
const IDLE_EVERY_MS = 30_000
const WANTED_EVERY_MS = 2000

/** Keeps a node's knowledge of its GPUs, its Pythons and its Docker engine fresh. */
export class EquipmentWatch {
  #lookedAtMs = performance.now()
  #last = ''

  constructor(
    readonly gpus: Gpus,
    readonly docker: DockerRuntime,
    readonly pythons: Interpreters,
    private readonly onChange: (equipment: Equipment) => void
  ) {
    docker.on('change', () => this.#report())
  }

  /** Throws if the flags ask for what the machine does not have. */
  async start(): Promise<void> {
    const { docker } = this
    docker.startLooking()
    await Promise.all([this.refresh(), docker.isRequired && docker.refresh()])
    this.gpus.checkOffer()
    if (docker.isRequired && docker.problem !== undefined)
      throw new ConfigurationError(
        `--runtime docker needs a Docker engine, and ${docker.problem}.\nStart one, set DOCKER_HOST to its socket, or pass --runtime auto.`
      )
  }

  /** With `needs`, only what such a job would use. Without, all but the engine, which tells of its own changes. */
  async refresh(needs?: Pick<Needs, 'gpu' | 'container' | 'python'>): Promise<void> {
    if (!needs || needs.gpu) this.#lookedAtMs = performance.now()
    await Promise.all([
      (!needs || needs.gpu) && this.gpus.refresh(),
      needs?.container && this.docker.refresh(),
      (!needs || needs.python) && this.pythons.refresh(needs?.python)
    ])
    this.#report()
  }

  #report(): void {
    const { runtimes, problem: dockerProblem } = this.docker
    const { versions: pythons, borrows: borrowsPython } = this.pythons
    const equipment = { gpus: this.gpus.list, runtimes, dockerProblem, pythons, borrowsPython }
    const summary = JSON.stringify(equipment, (key, value: unknown) => (key === 'usedGb' ? undefined : value))
    if (summary !== this.#last) this.onChange(equipment)
    this.#last = summary
  }

  /** Call regularly, with the needs of the jobs that the node knows of. */
  keepFresh(jobs: Needs[], alsoWhenIdle: boolean): void {
    const gpu = jobs.find(needs => needs.gpu)?.gpu
    const ageMs = performance.now() - this.#lookedAtMs
    if (alsoWhenIdle && ageMs >= IDLE_EVERY_MS) void this.refresh()
    else if (gpu && this.gpus.list.length > 0 && ageMs >= WANTED_EVERY_MS) void this.refresh({ gpu })
  }
}
