import { existsSync } from 'node:fs'
import { Agent } from 'node:http'
import type Dockerode from 'dockerode'
import { codeOf, messageOf } from '../protocol/errors.js'
import type { BlobSource } from '../protocol/messages/blob.js'
import { hash } from '../protocol/messages/fields.js'
import { ImageCopy, imageName } from '../protocol/messages/lease.js'
import { is } from 'valibot'
import { engineSockets, NoEngineError } from './docker-sockets.js'

const ANSWER_MS = 5000
const INFO_MS = 30_000

/** What an engine says of itself. */
export interface EngineTraits {
  os: string
  /** How many CPUs a container may be limited to; undefined where the engine cannot limit them. */
  cpus: number | undefined
  limitsMemory: boolean
  isPodman: boolean
  /** Its containers' root is the user who runs it. */
  isRootless: boolean
  isSnap: boolean
  hasSelinux: boolean
}

interface EngineInfo {
  OSType: string
  NCPU: number
  CpuCfsQuota: boolean
  MemoryLimit: boolean
  CgroupVersion?: string
  DockerRootDir?: string
  SecurityOptions?: string[] | null
  /** Only Podman has these. */
  BuildahVersion?: string
  Rootless?: boolean
}

/** The engine's own words, without dockerode's wrapping. */
export function engineMessage(error: unknown): string {
  return messageOf(error)
    .replace(/^\(HTTP code \d+\) .*? - /, '')
    .trim()
}

/** This machine's Docker engine. */
export class Engine {
  /** Takes the first that answers. Throws a `NoEngineError` for the first that is there and does not. */
  static async connect(): Promise<Engine> {
    const { paths, namedBy, remoteContext } = engineSockets()
    const failures: NoEngineError[] = []
    for (const path of paths.filter(one => existsSync(one))) {
      const { default: Docker } = await import('dockerode')
      // An engine that is stopping still answers on connections that it has, so none is kept.
      const options = { socketPath: path, host: undefined, protocol: 'http' as const, agent: new Agent() }
      const engine = new Engine(new Docker(options), path, remoteContext)
      try {
        await engine.ping(ANSWER_MS)
        return engine
      } catch (cause) {
        failures.push(
          codeOf(cause) === 'EACCES'
            ? new NoEngineError('denied', `its user may not open ${path}`, { cause })
            : new NoEngineError('silent', `the engine at ${path} does not answer`, { cause })
        )
      }
    }
    if (failures[0]) throw failures[0]
    if (remoteContext) throw new NoEngineError('context', `the Docker context ${remoteContext} is on another machine`)
    if (namedBy) throw new NoEngineError('silent', `there is no engine at ${paths.join()}, which ${namedBy} names`)
    throw new NoEngineError('absent', 'there is no engine at any usual socket of Docker or Podman')
  }

  private constructor(
    readonly docker: Dockerode,
    readonly path: string,
    /** The current context, if that is another machine's and this engine stands in for it. */
    readonly remoteContext: string | undefined
  ) {}

  async ping(withinMs: number): Promise<void> {
    await this.#get('/_ping', withinMs)
  }

  async traits(): Promise<EngineTraits> {
    const info = (await this.#get('/info', INFO_MS)) as EngineInfo
    const has = (option: string): boolean => info.SecurityOptions?.includes(`name=${option}`) === true
    const isRootless = has('rootless') || info.Rootless === true
    // Podman claims the limits even where it has no cgroups.
    const hasCgroups = !isRootless || info.CgroupVersion === '2'
    return {
      os: info.OSType,
      cpus: hasCgroups && info.CpuCfsQuota ? info.NCPU : undefined,
      limitsMemory: hasCgroups && info.MemoryLimit,
      isPodman: info.BuildahVersion !== undefined,
      isRootless,
      isSnap: info.DockerRootDir?.startsWith('/var/snap/') === true,
      hasSelinux: has('selinux')
    }
  }

  /** By name, or by `sha256:` and its id. */
  async inspect(name: string): Promise<Dockerode.ImageInspectInfo | undefined> {
    try {
      return await this.docker.getImage(name).inspect()
    } catch (error) {
      if ((error as { statusCode?: number }).statusCode === 404) return undefined
      throw new Error(`Docker cannot look up ${name}: ${engineMessage(error)}`, { cause: error })
    }
  }

  async find(name: string): Promise<ImageCopy | undefined> {
    const image = await this.inspect(name)
    const copy = image && {
      id: image.Id.replace('sha256:', ''),
      arch: image.Architecture === 'amd64' ? 'x64' : image.Architecture,
      bytes: image.Size,
      createdMs: Date.parse(image.Created) || 0,
      digest: image.RepoDigests?.find(digest => is(imageName, digest))
    }
    return is(ImageCopy, copy) ? copy : undefined
  }

  /** Saved by its id, an image has no tags, so loading it replaces none on the other machine. */
  async source(id: string): Promise<BlobSource | undefined> {
    const image = is(hash, id) ? await this.inspect(`sha256:${id}`) : undefined
    const { docker } = this
    return (
      image && {
        bytes: image.Size,
        async *read(): AsyncGenerator<Uint8Array> {
          yield* (await docker.getImage(image.Id).get()) as AsyncIterable<Buffer>
        }
      }
    )
  }

  #get(path: string, withinMs: number): Promise<unknown> {
    const request = { path, method: 'GET', statusCodes: { 200: true }, abortSignal: AbortSignal.timeout(withinMs) }
    return new Promise((resolve, reject) => {
      this.docker.modem.dial(request, (error, answer) => (error ? reject(error) : resolve(answer)))
    })
  }
}
