// A worker sees the arguments of each program that its function starts, and can change them.
import childProcess from 'node:child_process'
import { pathIn, unwatched } from './fs-hooks.js'

export interface SpawnWatcher {
  /** `texts` are the program and its arguments, or a shell's script. */
  beforeSpawn(texts: string[], cwd: string | undefined): void
  /** With each path in it as programs have to be given it. */
  forPrograms(text: string): string
}

/** `isGiven` says whether the program gets a variable of that name. */
type CommandListener = (texts: string[], isGiven: (name: string) => boolean) => void

interface Options {
  cwd?: unknown
  env?: object
  /** What Node has made of `env` by the time that it comes to `ChildProcess`. */
  envPairs?: string[]
}

let watcher: SpawnWatcher | undefined
let onCommand: CommandListener

export function watchSpawns(given: SpawnWatcher | undefined): void {
  watcher = given
}

const isOptions = (value: unknown): value is Options =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

function givesVariable({ env, envPairs }: Options, name: string): boolean {
  return envPairs?.some(pair => pair.startsWith(`${name}=`)) ?? Object.keys(env ?? process.env).includes(name)
}

/** Takes the arguments of any of Node's functions that start a program: strings, a list of them, and options. */
function seen(args: unknown[]): unknown[] {
  const seeing = watcher
  if (!seeing) return args
  const options = args.find(isOptions) ?? {}
  const cwd = pathIn(options.cwd)
  const texts = args.flat().filter(text => typeof text === 'string')
  onCommand(texts, name => givesVariable(options, name))
  unwatched(() => seeing.beforeSpawn(texts, cwd))
  const changed = (value: unknown): unknown => {
    if (typeof value === 'string') return seeing.forPrograms(value)
    if (Array.isArray(value)) return value.map(changed)
    return isOptions(value) && cwd ? { ...value, cwd: seeing.forPrograms(cwd) } : value
  }
  return args.map(changed)
}

/** For a program that is started in a way that no hook sees. Returns what it has to be started with. */
export function showToWatcher(argv: string[], cwd: string, env: object): { argv: string[]; cwd: string } {
  const seeing = watcher
  if (!seeing) return { argv, cwd }
  onCommand(argv, name => givesVariable({ env }, name))
  unwatched(() => seeing.beforeSpawn(argv, cwd))
  return { argv: argv.map(text => seeing.forPrograms(text)), cwd: seeing.forPrograms(cwd) }
}

/** For our own programs, and those that the watcher has been shown. */
export function spawnUnwatched<T>(action: () => T): T {
  const saved = watcher
  watcher = undefined
  try {
    return action()
  } finally {
    watcher = saved
  }
}

function hook(owner: object, key: string, change: (args: unknown[]) => unknown[]): void {
  const original = Reflect.get(owner, key) as (...args: unknown[]) => unknown
  const apply = (_: unknown, self: unknown, args: unknown[]): unknown => Reflect.apply(original, self, change(args))
  Reflect.set(owner, key, new Proxy(original, { apply }))
}

/** Once, and before `hookFs`, which tells ES modules of both. */
export function hookSpawns(listener: CommandListener): void {
  onCommand = listener
  for (const name of ['spawnSync', 'execSync', 'execFileSync']) hook(childProcess, name, seen)
  // All the others come to this, even by `promisify`.
  hook(childProcess.ChildProcess.prototype, 'spawn', ([given]) => {
    const { file, args } = given as { file: unknown; args: unknown }
    const [newFile, newArgs, options] = seen([file, args, given])
    return [{ ...(options as Options), file: newFile, args: newArgs }]
  })
}
