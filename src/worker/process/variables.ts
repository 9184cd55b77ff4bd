// Notices when anything in a worker reads a variable that only the script has.
import type { VariableRead } from '../../protocol/messages/project.js'

/** Node reads some at each line that is printed, and finding out who reads takes microseconds. */
const MAX_READS_BY_NODE = 50
const FRAMES = 6
const MAX_PLACE_CHARS = 1000
const FRAME = /^\s+at (?:.*?\()?(.+?):(\d+):\d+\)?$/
const PACKAGE = /.*[\\/]node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)/
/** How a shell names a variable, and how the programs do that are written into a command. */
const IN_COMMAND = /(?:\$\{?|\bprintenv |\benv\.|\b(?:environ|ENV(?:IRON)?)(?:\[|\.get\()['"]|\bgetenv\(['"])(\w+)/g

/**
 * Only a name that `process.env` lacks is looked up in its prototypes, so a proxy among those sees just the reads that
 * fail. `process.env` stays Node's own object, which threads can clone, and other reads cost what they did.
 */
const prototype = Object.getPrototypeOf(process.env) as object
const plainParent = Object.getPrototypeOf(prototype) as object

/** The file and line of the code that has called `trap`. */
function callerOf(trap: (...args: never[]) => unknown): { file: string; line: string } | undefined {
  const holder: { stack?: unknown } = {}
  const limit = Error.stackTraceLimit
  Reflect.set(Error, 'stackTraceLimit', FRAMES)
  Error.captureStackTrace(holder, trap)
  Reflect.set(Error, 'stackTraceLimit', limit)
  for (const text of String(holder.stack).split('\n')) {
    const [, file, line] = FRAME.exec(text) ?? []
    if (file && line) return { file, line }
  }
  return undefined
}

function describe(caller: ReturnType<typeof callerOf>): string {
  if (!caller) return 'the function'
  const [, name] = PACKAGE.exec(caller.file) ?? []
  return name ? `the package ${name}` : `${caller.file}:${caller.line}`.slice(-MAX_PLACE_CHARS)
}

export class VariableWatch {
  /** Those that have not been read yet, and how often Node itself has looked for each. */
  readonly #unread: Map<string, number>
  readonly #reads = new Map<string, VariableRead>()

  /** `tell` is called at once, since the lack of a variable often makes a call hang or end its process. */
  constructor(
    names: string[],
    private readonly tell: (reads: VariableRead[]) => void
  ) {
    this.#unread = new Map(names.map(name => [name, 0]))
  }

  start(): void {
    if (this.#unread.size === 0) return
    const get = (target: object, key: string | symbol, receiver: unknown): unknown => {
      this.#onMissed(key, get)
      return Reflect.get(target, key, receiver)
    }
    const has = (target: object, key: string | symbol): boolean => {
      this.#onMissed(key, has)
      return Reflect.has(target, key)
    }
    Object.setPrototypeOf(prototype, new Proxy(Object.create(plainParent) as object, { get, has }))
  }

  stop(): void {
    Object.setPrototypeOf(prototype, plainParent)
  }

  note(read: VariableRead): void {
    if (this.#reads.has(read.name)) return
    this.#unread.delete(read.name)
    this.#reads.set(read.name, read)
    this.tell([read])
  }

  /** `isGiven` says whether the program gets a variable of that name. */
  noteCommand(texts: string[], isGiven: (name: string) => boolean): void {
    const command = texts.join(' ')
    for (const [, name = ''] of command.matchAll(IN_COMMAND)) {
      if (!this.#unread.has(name) || isGiven(name)) continue
      const isSetByCommand = new RegExp(`\\b${name}=|\\b(for|read( -r)?) ${name}\\b`).test(command)
      if (!isSetByCommand) this.note({ name, by: 'a command' })
    }
  }

  /** For another detached job of the same queue, whose reader has not been told. */
  repeat(): void {
    if (this.#reads.size > 0) this.tell([...this.#reads.values()])
  }

  #onMissed(key: string | symbol, trap: (...args: never[]) => unknown): void {
    if (typeof key !== 'string') return
    const readsByNode = this.#unread.get(key)
    if (readsByNode === undefined || readsByNode >= MAX_READS_BY_NODE) return
    const caller = callerOf(trap)
    if (caller?.file.startsWith('node:')) this.#unread.set(key, readsByNode + 1)
    else this.note({ name: key, by: describe(caller) })
  }
}
