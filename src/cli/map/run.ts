// `burla-node map`. It is a bundle of its own, so that daemons do not carry its parsers.
import { counted } from '../../base/format.js'
import type { StreamOptions } from '../../client/options/types.js'
import { notify } from '../../client/terminal.js'
import { codeOf, errorClasses } from '../../protocol/errors.js'
import { FROM_SHELL, type FromShell } from '../../protocol/messages/project.js'
import { argumentLines, commandLines } from './dry-run.js'
import { type Format, oddityIn, readBytes, readRows } from './inputs.js'
import { inShellWords, Printer } from './printer.js'
import { InputError, type Row } from './rows.js'
import { Template } from './template.js'
import { commandWork, moduleWork, type Work } from './work.js'

const EXIT = { done: 0, failedInputs: 1, usage: 2, notRun: 3 }

export interface MapOrder {
  words: string[]
  module?: string
  export?: string
  input?: string
  format?: Format
  encoding?: string
  null?: boolean
  delimiter?: string
  headerLine?: number
  volume?: string
  /** Globs for more files than the arguments name, or `false` to send none and bring none back. */
  files?: string[] | false
  json?: boolean
  dryRun?: boolean
  failFast?: boolean
  options: StreamOptions
}

async function readInputs(order: MapOrder, template: Template): Promise<Row[]> {
  const { module, input } = order
  const rows = readRows(await readBytes(input), input, {
    ...order,
    wanted: template.fields.filter(name => !/^\d+$/.test(name)),
    numbered: template.fields.filter(name => /^\d+$/.test(name)).map(Number),
    possible: template.possibleFields,
    needsFields: template.fields.length > 0,
    usesAll: module !== undefined,
    notify: text => notify(`${input ?? 'stdin'}: ${text}`)
  })
  const oddity = order.null ? undefined : oddityIn(rows, template.fields)
  if (oddity) notify(`${input ?? 'stdin'}: ${oddity}`)
  if (rows.length === 0) notify('there are no inputs.')
  return rows
}

async function dryRun({ module, json = false, options }: MapOrder, template: Template, rows: Row[]): Promise<number> {
  const lines = module ? argumentLines(module, rows, json) : commandLines(template, rows, json)
  if (options.checkpoint) notify('--dry-run does not read the checkpoint, so it also lists inputs that are done.')
  const printer = new Printer(false)
  for (const [index, line] of lines.entries()) {
    await printer.print(index, rows[index]!, { stdout: `${line}\n`, fields: {} })
    if (printer.isClosed) break
  }
  return EXIT.done
}

/** A command that runs in a volume has its files there. */
function filesFor({ files = [], volume }: MapOrder, { words }: Work): string[] | undefined {
  if (volume !== undefined) return undefined
  const shell: FromShell = { words: files === false ? undefined : [...new Set(words)] }
  return Object.assign([...(files || [])], { [FROM_SHELL]: shell })
}

async function run(order: MapOrder): Promise<number> {
  const { words, module } = order
  const template = new Template(words)
  const rows = await readInputs(order, template)
  if (order.dryRun) return dryRun(order, template, rows)
  const work = module ? await moduleWork(module, order.export, rows) : commandWork(words, template, rows, order.volume)
  const printer = new Printer(order.json ?? false)
  const options = { ...order.options, files: filesFor(order, work), returnExceptions: true, onLog: printer.onLog }
  let [index, failed] = [0, 0]
  for await (const outcome of work.library.remoteParallelStream(work.fn, work.inputs, options)) {
    const error = outcome instanceof Error && 'inputIndex' in outcome ? outcome : undefined
    await printer.print(index, rows[index++]!, work.read(outcome, error !== undefined), error)
    if (error) failed++
    if (printer.isClosed || (error && order.failFast)) break
  }
  if (failed === 0) return EXIT.done
  const rest = index < rows.length ? `, and ${rows.length - index} were not finished` : ''
  notify(`${failed} of ${counted(rows.length, 'input')} failed${rest}.`)
  return EXIT.failedInputs
}

/** Resolves to the exit code. */
export function runMap(order: MapOrder): Promise<number> {
  return run(order).catch((error: Error) => {
    if (error instanceof InputError) notify(`${order.input ?? 'stdin'}: ${error.message}`)
    // By name, since the library has its own copies of the classes.
    else if (Object.hasOwn(errorClasses, error.name)) notify(inShellWords(error.message))
    else console.error(error)
    return ['CONFIGURATION', 'SERIALIZATION', 'FILE_NOT_FOUND'].includes(codeOf(error) ?? '') ? EXIT.usage : EXIT.notRun
  })
}
