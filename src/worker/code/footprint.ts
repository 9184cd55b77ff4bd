import { readdirSync } from 'node:fs'
import { PATCHABLE_BUILTINS } from '../../protocol/code/code.js'
import { unwatched } from '../paths/fs-hooks.js'

/** As the first job and its packages left them. Reading them is slow, and a worker in which they have changed serves no other. */
let lasting: unknown[] | undefined
const firstCwd = process.cwd()

/** What is the same for all jobs that a worker may serve. */
function readLasting(): unknown[] {
  const values: unknown[] = [unwatched(() => readdirSync(firstCwd).length), JSON.stringify(process.env)]
  for (const object of [console, ...PATCHABLE_BUILTINS]) {
    for (const name of Object.getOwnPropertyNames(object)) {
      // Each job has its own.
      if (name !== 'prepareStackTrace') values.push(Object.getOwnPropertyDescriptor(object, name)!.value)
    }
  }
  return values
}

const areSame = (a: unknown[], b: unknown[]): boolean =>
  a.length === b.length && a.every((part, at) => Object.is(part, b[at]))

/** Tells whether a job has left anything in this process: a timer, socket, file, global or patch. */
export class Footprint {
  /** The globals that the function has brought along, which go when it does. */
  readonly globals: string[] = []
  #before: unknown[]

  constructor() {
    lasting ??= readLasting()
    this.#before = this.#read()
  }

  get isEmpty(): boolean {
    return areSame(this.#read(), this.#before) && areSame(readLasting(), lasting!)
  }

  /** What a package does as it loads is not the job's, since it stays loaded for the next. */
  async excuse<Result>(load: () => Promise<Result>): Promise<Result> {
    const wasEmpty = this.isEmpty
    const result = await load()
    if (!wasEmpty) return result
    lasting = readLasting()
    this.#before = this.#read()
    return result
  }

  #read(): unknown[] {
    // The loader may still be closing a module's file.
    const resources = process.getActiveResourcesInfo().filter(resource => resource !== 'CloseReq')
    return [
      process.cwd(),
      resources.length,
      process.stdout.writable && process.stderr.writable,
      Reflect.get(Error, 'prepareStackTrace'),
      ...process.eventNames().map(name => process.listenerCount(name)),
      ...Object.keys(globalThis).filter(name => !this.globals.includes(name))
    ]
  }
}
