// Tells the user of files that calls have looked for in vain, or have left where nobody gets them.
import { readdirSync, type Stats, statSync } from 'node:fs'
import { isAbsolute, relative, resolve, sep } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { quotedList } from '../../base/format.js'
import { addToMessage, codeOf } from '../../protocol/errors.js'
import { isGlob } from '../../protocol/mentions.js'
import { validate } from '../../protocol/messages/fields.js'
import type { JobRequest } from '../../protocol/messages/orders.js'
import { Strays } from '../../protocol/messages/project.js'
import { DEFAULT_MOUNT } from '../../protocol/volume-names.js'
import { describeRead, type Language, languageOf, tellOfRead } from '../process/variable-notices.js'
import { notify, notifyOnce } from '../terminal.js'

const debug = debugFor('client')

/** For the names from other nodes, so that one notice has them all. */
const GATHER_MS = 2000
const MAX_NAMES = 100
/** Libraries look for their settings and parts in such places, and each machine has its own. */
const OF_THE_MACHINE = /^\/(bin|dev|etc|lib\w*|opt|proc|run|sbin|snap|sys|usr|var)(\/|$)|[\\/]\./
const OF_A_PACKAGE = /[\\/](node_modules|site-packages|__pycache__)([\\/]|$)/

type Kind = 'inside' | 'outside' | 'shared' | 'left' | 'unmapped'

export interface StrayTerms {
  /** The script's working directory. Undefined if its files cannot be looked at from here. */
  folder: string | undefined
  language: Language
  /** For a Python function's own map, whose client is the daemon. What that prints, no user sees. */
  isInDaemon?: boolean
  hasFiles: boolean
  /** Default: now. */
  startedAtMs?: number
}

export function strayTermsOf(request: JobRequest): StrayTerms {
  const { folder, project, target } = request
  const language = languageOf(request)
  const hasFiles = project !== undefined && (!project.shell || project.shell.words !== undefined)
  return { folder, language, hasFiles, isInDaemon: language === 'python' && target.home === '' }
}

function lookAt(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false })
  } catch (error) {
    debug('%s counts as missing here too: %s', path, error)
    return undefined
  }
}

export class StrayNotices {
  readonly #names = new Map<Kind, Set<string>>()
  readonly #told = new Set<Kind>()
  /** When the calls that are under way were made. */
  sinceMs: number
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly terms: StrayTerms,
    private readonly say: (text: string) => void = notify
  ) {
    this.sinceMs = terms.startedAtMs ?? Date.now()
  }

  /** The payload of a log that `isStrays`. */
  take(payload: Uint8Array): void {
    try {
      const strays = validate(Strays, JSON.parse(Buffer.from(payload).toString()))
      const { missed, mentioned, left, unmapped, notices, variables } = strays
      this.#tellOfProcess(notices, variables)
      for (const name of missed) this.#check(name, true)
      for (const name of mentioned)
        this.#check(name, (name.includes('/') || name.includes(sep)) && (!isAbsolute(name) || name.endsWith('/')))
      for (const name of left) this.#add('left', name)
      for (const name of unmapped) this.#add('unmapped', name)
    } catch (error) {
      debug('cannot read which files a call has missed: %s', error)
    }
    this.#timer ??= setTimeout(() => this.tell(), GATHER_MS).unref()
  }

  /** Each kind once. */
  tell(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const [kind, names] of this.#names) {
      if (!this.#told.has(kind)) this.say(this.#describe(kind, [...names]))
      this.#told.add(kind)
    }
  }

  /** The commonest surprise: a path that works in the script means nothing on another machine. */
  explain(error: Error & { path?: unknown }, node: string): void {
    if (this.terms.language === 'shell') return
    if (codeOf(error) === 'ENOENT' && typeof error.path === 'string') this.#check(error.path, true)
    const { message } = error
    const isMeant = (name: string): boolean => name !== '.' && `${message} ${String(error.path)}`.includes(name)
    const [kind] = [...this.#names].find(([one, names]) => one !== 'left' && [...names].some(isMeant)) ?? []
    if (!kind) return
    const problem = kind === 'unmapped' ? '' : `That file exists for this script, but not for the worker on ${node}. `
    addToMessage(error, `\n${problem}${this.#remedy(kind)}`)
  }

  #tellOfProcess(notices: string[], reads: Strays['variables']): void {
    const { language, isInDaemon } = this.terms
    if (isInDaemon) {
      // The calling worker passes them on to its script, which says each once.
      for (const text of [...notices, ...reads.map(read => describeRead(read, language))]) this.say(text)
      return
    }
    for (const text of notices) notifyOnce(text)
    for (const read of reads) tellOfRead(read, language)
  }

  /** Any word of an argument or a message may be the name of a folder by chance, so only a clear one `mayBeFolder`. */
  #check(name: string, mayBeFolder: boolean): void {
    const { folder } = this.terms
    if (folder === undefined) return
    const path = resolve(folder, name)
    const inFolder = relative(folder, path)
    const isInside = !inFolder.startsWith('..') && !isAbsolute(inFolder)
    const kind = isInside ? 'inside' : (path + sep).startsWith(DEFAULT_MOUNT + sep) ? 'shared' : 'outside'
    const isUsers =
      !OF_A_PACKAGE.test(path.slice(isInside ? folder.length : 0)) && (isInside || !OF_THE_MACHINE.test(path))
    if (!isUsers || (this.#names.get(kind)?.size ?? 0) >= MAX_NAMES) return
    const stats = lookAt(path)
    // It may be the call's own output, or have come to a shared folder since the call looked.
    const mayBeSameFile = this.terms.hasFiles || isAbsolute(name)
    if (stats && mayBeSameFile && this.#isNew(stats)) return
    const isListing = inFolder === '' && readdirSync(folder).some(entry => !entry.startsWith('.'))
    const isThere = inFolder === '' ? isListing && mayBeFolder : stats && (mayBeFolder || !stats.isDirectory())
    if (isThere || (!stats && isGlob(name) && matchesAny(path))) this.#add(kind, isInside ? inFolder || '.' : path)
  }

  #isNew({ birthtimeMs, ctimeMs }: Stats): boolean {
    // Not every file system knows when a file was made.
    return (birthtimeMs || ctimeMs) > this.sinceMs
  }

  #add(kind: Kind, name: string): void {
    const names = this.#names.get(kind) ?? new Set()
    this.#names.set(kind, names)
    if (names.size < MAX_NAMES) names.add(name)
  }

  #describe(kind: Kind, names: string[]): string {
    const which = quotedList(names)
    const where = this.terms.hasFiles
      ? 'outside the folder, on their node alone'
      : 'in a scratch folder, which is thrown away'
    if (kind === 'left') return `calls have written ${which} ${where}. ${this.#remedy(kind)}`
    if (kind === 'unmapped') return `a call has failed on ${which}. ${this.#remedy(kind)}`
    return `calls have looked for ${which}, which is here but not on the workers. ${this.#remedy(kind)}`
  }

  #remedy(kind: Kind): string {
    const { language, hasFiles } = this.terms
    const all = { javascript: 'pass files: true', python: 'pass files=True', shell: 'leave out --no-files' }[language]
    const some = { javascript: "files: ['**', 'NAME']", python: 'files=["**", "NAME"]', shell: '--files NAME' }[
      language
    ]
    switch (kind) {
      case 'left':
        return hasFiles ? 'To get that too, start from a folder that has it.' : `To get what calls write, ${all}.`
      case 'inside':
        return hasFiles
          ? `It did not go with the job. To send it, pass ${some}.`
          : `To give calls the files of this folder, ${all}.`
      case 'outside':
        return `Start from a folder that has it${hasFiles ? '' : ` and ${all}`}, or put it in a volume.`
      case 'shared':
        return `To make this machine's ${DEFAULT_MOUNT} the volume, set BURLA_SHARED_DIR=${DEFAULT_MOUNT}.`
      case 'unmapped':
        return 'That node cannot mount folders, so an addon or a program finds files there by relative paths only. Give it one, or install bubblewrap on the node.'
    }
  }
}

/** For a pattern in the last part of a path, as a shell is given. */
function matchesAny(pattern: string): boolean {
  const dir = resolve(pattern, '..')
  const [start = '', ...rest] = pattern.slice(dir.length + 1).split('*')
  const end = rest.at(-1)
  const isPlain = end !== undefined && start + end !== '' && lookAt(dir)?.isDirectory() === true
  return isPlain && readdirSync(dir).some(name => name.startsWith(start) && name.endsWith(end))
}
