// Which of this script's classes and packages the results of a detached job may become.
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { decodeCbor } from '../../protocol/cbor.js'
import type { Code } from '../../protocol/code/code.js'
import { identityOf, NamedRefs } from '../../protocol/code/named-refs.js'
import { asLabel } from '../../protocol/messages/fields.js'
import type { Refs } from '../../protocol/values/kinds.js'
import type { CaptureHost } from '../capture/host.js'
import { captureWith, type JobCode } from '../packages/job-code.js'
import { InstalledNames } from '../packages/names.js'

const debug = debugFor('client')

/** Each holds on to all that its function captures, so only the latest are kept. */
const MAX_DEFINITIONS = 64
const MAX_JOBS = 100_000
const MAX_CODE_DEPTH = 16

/** How one job's results are read. */
export interface Reader {
  refs: Refs
  /** Resolves to whether it has found code that the results so far lacked, so that they are worth reading again. */
  findCode(jobName: string | undefined): Promise<boolean>
}

export class OwnCode {
  readonly #spawned = new Map<string, WeakRef<JobCode>>()
  readonly #definitions: { entry: object; name: string | undefined }[] = []
  readonly #captures = new WeakMap<object, Promise<JobCode | undefined>>()
  readonly #identities = new WeakMap<JobCode, string>()

  constructor(private readonly host: CaptureHost) {}

  noteDefinition(entry: object, name: unknown): void {
    this.#definitions.push({ entry, name: asLabel(name) })
    if (this.#definitions.length > MAX_DEFINITIONS) this.#definitions.shift()
  }

  noteSpawn(jobId: string, code: JobCode): void {
    this.#spawned.set(jobId, new WeakRef(code))
    if (this.#spawned.size > MAX_JOBS) this.#spawned.delete(this.#spawned.keys().next().value!)
  }

  /** For the caller of a deployment, who gets the values of its packages but never instances of the user's classes. */
  readerWithoutCode(): Reader {
    return { refs: this.#refs(undefined, () => undefined), findCode: () => Promise.resolve(false) }
  }

  readerOf(jobId: string, spawned = this.#spawned.get(jobId)?.deref()): Reader {
    let code = spawned
    let wanted: string | undefined
    const codeOf = (identity: string): Refs | undefined => {
      wanted = identity
      return code?.ownRefs
    }
    const findCode = async (jobName: string | undefined): Promise<boolean> => {
      if (code || wanted === undefined) return false
      code = await this.#defined(wanted, jobName)
      return code !== undefined
    }
    return { refs: this.#refs(spawned, codeOf), findCode }
  }

  #refs(code: JobCode | undefined, codeOf: (identity: string) => Refs | undefined): Refs {
    const { packageDirs } = this.host
    const reach = { dirs: code?.packageDirs ?? packageDirs, isWorker: packageDirs !== undefined, isLenient: true }
    return new NamedRefs(code?.ownRefs, { packages: () => new InstalledNames(reach), codeOf })
  }

  /** Undefined too if several functions fit whose classes differ, as those of one factory do. */
  async #defined(identity: string, jobName: string | undefined): Promise<JobCode | undefined> {
    const entries = new Set(this.#definitions.filter(({ name }) => mayBeOf(jobName, name)).map(({ entry }) => entry))
    const codes = await Promise.all([...entries].map(entry => this.#captured(entry)))
    const fitting = codes.filter(code => code !== undefined).filter(code => this.#identityOf(code) === identity)
    const [first, ...others] = fitting
    return first && others.every(other => haveSameClasses(first, other)) ? first : undefined
  }

  #captured(fn: object): Promise<JobCode | undefined> {
    const attempt = async (): Promise<JobCode | undefined> => {
      try {
        return await captureWith({ fn, host: this.host, inputsExist: false })
      } catch (error) {
        debug('cannot capture a function to see whether a job is of it: %s', error)
        return undefined
      }
    }
    return getOrAdd(this.#captures, fn, attempt)
  }

  #identityOf(code: JobCode): string {
    return getOrAdd(this.#identities, code, () => identityOf(contentOf(code)))
  }
}

/** A method's job is called `Class.method`, and that of a function with no name is called after its script. */
function mayBeOf(jobName: string | undefined, name: string | undefined): boolean {
  return name === undefined || `${jobName}.`.startsWith(`${name}.`)
}

const contentOf = ({ code }: JobCode): Code => decodeCbor(code, MAX_CODE_DEPTH) as Code

function haveSameClasses(one: JobCode, other: JobCode): boolean {
  const { refs } = contentOf(one)
  const isClass = (id: number): boolean => ['prototype', 'object', 'symbol'].includes(refs[id]!.kind)
  return [...refs.keys()].filter(isClass).every(id => one.ownRefs.valueOf(id) === other.ownRefs.valueOf(id))
}
