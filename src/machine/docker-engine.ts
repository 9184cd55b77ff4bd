import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import type Dockerode from 'dockerode'
import { codeOf, messageOf } from '../protocol/errors.js'
import type { BlobSource } from '../protocol/messages/blob.js'
import { hash } from '../protocol/messages/fields.js'
import { ImageCopy, imageName } from '../protocol/messages/lease.js'
import { is } from 'valibot'

const ANSWER_MS = 5000

/** Only an engine on this machine will do, since containers get files and a socket from it. */
function socketPath(): string {
  const { DOCKER_HOST, XDG_RUNTIME_DIR } = process.env
  if (DOCKER_HOST) {
    const [, path] = /^(?:unix|npipe):\/\/(.+)/.exec(DOCKER_HOST) ?? []
    if (!path) throw new Error('DOCKER_HOST is not a socket on this machine')
    return path
  }
  const usual = process.platform === 'win32' ? '//./pipe/docker_engine' : '/var/run/docker.sock'
  const personal = [XDG_RUNTIME_DIR && join(XDG_RUNTIME_DIR, 'docker.sock'), join(homedir(), '.docker/run/docker.sock')]
  return personal.find(path => path && existsSync(path)) ?? usual
}

/** The engine's own words, without dockerode's wrapping. */
export function engineMessage(error: unknown): string {
  return messageOf(error)
    .replace(/^\(HTTP code \d+\) .*? - /, '')
    .trim()
}

/** This machine's Docker engine. */
export class Engine {
  /** Throws, in a few words, why there is none. */
  static async connect(): Promise<Engine> {
    const path = socketPath()
    if (!existsSync(path)) throw new Error(`there is no engine at ${path}`)
    const { default: Docker } = await import('dockerode')
    const docker = new Docker({ socketPath: path, host: undefined, protocol: 'http' })
    try {
      await new Docker({ socketPath: path, host: undefined, protocol: 'http', timeout: ANSWER_MS }).ping()
    } catch (cause) {
      const denied = codeOf(cause) === 'EACCES'
      throw new Error(denied ? `its user may not open ${path}` : `the engine at ${path} does not answer`, { cause })
    }
    return new Engine(docker)
  }

  private constructor(readonly docker: Dockerode) {}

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
}
