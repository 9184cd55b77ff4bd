// Tells the user, once for each, of variables that are read on workers and that only the script has.
import type { JobRequest } from '../../protocol/messages/orders.js'
import type { VariableRead } from '../../protocol/messages/project.js'
import { notify, printable } from '../terminal.js'
import { pythonSource, sourceWith } from './sources.js'

/** A worker sees no read from a copy of `process.env`, nor a question about its own keys. */
const UNSEEN_USE =
  /(\.\.\.\s*|\b(keys|entries|assign|structuredClone|stringify|hasOwn|hasOwnProperty\.call)\((\{\}\s*,\s*)?)[\w$.]*\benv\b(?!\s*[.[])|\benv\.hasOwnProperty\b|\.\.\.[\w$]+\s*\}\s*=\s*[\w$.]*\benv\b/
/** The key of an object is being given a value, and a name after `const` is the user's own. */
const WORD_READ = /(?<![\w$]|(?:const|let|var) )[A-Za-z_]\w*(?![\w$]|['"]?:)/g
const PLAIN_READ = /(?<=\bprocess\.env(?:\.|\[['"]))\w+\b(?!(['"]\])?\s*=[^=])/g
const PLAIN_PYTHON_READ = /(?<=\b(?:environ(?:\[|\.get\()|getenv\()['"])\w+\b(?!['"]\]\s*=[^=])/g

export type Language = 'javascript' | 'python' | 'shell'

export const languageOf = ({ project, terms }: JobRequest): Language =>
  project?.shell ? 'shell' : terms.needs.python ? 'python' : 'javascript'

const told = new Set<string>()
let relay: ((read: VariableRead) => void) | undefined

/** For a worker, whose script may hear of the same variable from many. */
export function relayVariableReads(send: (read: VariableRead) => void): void {
  relay = send
}

export function describeRead({ name, by }: VariableRead, language: Language): string {
  const [variable, option] = {
    javascript: [`process.env.${name}`, `env: ['${name}']`],
    python: [`os.environ["${name}"]`, `env=["${name}"]`],
    shell: [`$${name}`, `--env ${name}`]
  }[language]
  return `${variable} is set in the script but not on workers, where ${printable(by)} reads it. To send it, pass ${option}.`
}

export function tellOfRead({ name, by }: VariableRead, language: Language): void {
  if (relay) return relay({ name, by })
  if (told.has(name)) return
  told.add(name)
  notify(describeRead({ name, by }, language))
}

function tellOfThoseIn(source: string, pattern: RegExp, request: JobRequest): void {
  const read = new Set(source.match(pattern))
  for (const name of request.terms.spec.script?.variables ?? [])
    if (read.has(name)) tellOfRead({ name, by: 'the function' }, languageOf(request))
}

/** For a function that takes all variables at once, any name in its text may be a read. */
export function tellOfUnseenReads(request: JobRequest): void {
  if (!request.terms.spec.script) return
  const source = sourceWith('env', request.code)
  if (UNSEEN_USE.test(source)) tellOfThoseIn(source, WORD_READ, request)
}

/** The script may be gone before a detached job runs, so it is told now of what the function's text shows. */
export function tellOfPlainReads(request: JobRequest): void {
  if (!request.terms.spec.script) return
  if (languageOf(request) === 'python') tellOfThoseIn(pythonSource(request.code), PLAIN_PYTHON_READ, request)
  else tellOfThoseIn(sourceWith('process.env', request.code), PLAIN_READ, request)
}
