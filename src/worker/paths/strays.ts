import { existsSync, readdirSync } from 'node:fs'
import { join, relative } from 'node:path'
import { debugFor } from '../../base/debug.js'
import type { Strays, VariableRead } from '../../protocol/messages/project.js'
import type { Pipe } from '../pipe.js'
import { unwatched } from './fs-hooks.js'

const debug = debugFor('worker')

/** Only the script can tell which of them it has, so it has to hear of many. */
const MAX_MISSED = 100_000
const MAX_LEFT = 20
const MAX_NAME_CHARS = 4096
export const OWN_PREFIX = '.burla-'

const noStrays = (): Strays => ({ missed: [], mentioned: [], unmapped: [], left: [], notices: [], variables: [] })

/** Tells the script which files calls have looked for in vain, and which they have left in a scratch folder. */
export class StrayFiles {
  /** While there are any, a file in the scratch folder may be about to be removed. */
  runningCalls = 0
  readonly #known = new Set<string>()
  readonly #knownLeft = new Set<string>()
  /** By its path here: the script's name for each. */
  readonly #written = new Map<string, string>()
  #unsent = noStrays()
  /** What the scratch folder had before the first call, as an image's working directory may. */
  #before: Set<string> | undefined

  /** Without `scratch`, what calls write is kept. */
  constructor(
    private readonly pipe: Pipe,
    private readonly scratch: string | undefined
  ) {}

  /** Before any of the user's code runs. */
  begin(): void {
    this.#before = new Set(this.#namesInScratch())
  }

  note(how: Exclude<keyof Strays, 'left' | 'variables'>, name: string): void {
    const key = `${how} ${name}`
    if (this.#known.has(key) || this.#known.size >= MAX_MISSED || name.length > MAX_NAME_CHARS) return
    this.#known.add(key)
    this.#unsent[how].push(name)
  }

  /** For a file outside the scratch folder that nobody gets either, if it is still there after its call. */
  noteWritten(real: string, name: string): void {
    if (this.#written.size < MAX_LEFT) this.#written.set(real, name)
  }

  /** Ahead of each report, since the last may end the job, and with no `shard` after a failed load. */
  send(shard?: number): void {
    if (this.runningCalls === 0 && this.#knownLeft.size < MAX_LEFT) this.#findLeft()
    if (Object.values(this.#unsent).every(names => names.length === 0)) return
    this.#post(this.#unsent, shard)
    this.#unsent = noStrays()
  }

  sendVariables(variables: VariableRead[], shard: number | undefined): void {
    this.#post({ ...noStrays(), variables }, shard)
  }

  #post(strays: Strays, shard: number | undefined): void {
    this.pipe.send({ type: 'strays', shard, payload: Buffer.from(JSON.stringify(strays)) })
  }

  #findLeft(): void {
    for (const [real, name] of this.#written) if (unwatched(() => existsSync(real))) this.#noteLeft(name)
    this.#written.clear()
    const { scratch } = this
    if (scratch === undefined) return
    for (const name of this.#namesInScratch()) {
      if (this.#before?.has(name) || this.#knownLeft.has(name) || name.startsWith(OWN_PREFIX)) continue
      for (const path of filesAt(scratch, name)) this.#noteLeft(path)
    }
  }

  #noteLeft(name: string): void {
    if (this.#knownLeft.has(name) || this.#knownLeft.size >= MAX_LEFT) return
    this.#knownLeft.add(name)
    this.#unsent.left.push(name)
  }

  #namesInScratch(): string[] {
    const { scratch } = this
    try {
      return scratch === undefined ? [] : unwatched(() => readdirSync(scratch))
    } catch (error) {
      debug('cannot read the scratch folder: %s', error)
      return []
    }
  }
}

function filesAt(dir: string, name: string): string[] {
  try {
    const entries = unwatched(() => readdirSync(join(dir, name), { recursive: true, withFileTypes: true }))
    return entries.filter(entry => !entry.isDirectory()).map(entry => relative(dir, join(entry.parentPath, entry.name)))
  } catch (error) {
    debug('%s in the scratch folder counts as a file: %s', name, error)
    return [name]
  }
}
