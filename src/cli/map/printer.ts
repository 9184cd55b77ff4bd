import { debugFor } from '../../base/debug.js'
import type { LogLine } from '../../client/options/types.js'
import { writeError } from '../../machine/home/stored-file.js'
import { codeOf, errorClasses } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { toJson } from '../../protocol/values/json.js'
import { oneLine } from '../colour.js'
import type { Row } from './rows.js'
import type { Printed } from './work.js'

const debug = debugFor('cli')

const MAX_LOG_CHARS = 16 * MIB

const FLAG_OF_OPTION: Record<string, string> = {
  funcCpu: '--cpu',
  funcRam: '--ram',
  funcGpu: '--gpu',
  timeoutMs: '--timeout',
  'grow: true': '--grow',
  ', or pass returnExceptions: true to keep the other results': '',
  ' returnExceptions: true keeps the other results.': ''
}

/** The library's messages name its options. */
export const inShellWords = (text: string): string =>
  text.replace(new RegExp(Object.keys(FLAG_OF_OPTION).join('|'), 'g'), option => FLAG_OF_OPTION[option]!)

const textOf = (output: Uint8Array | string = ''): string =>
  typeof output === 'string' ? output : Buffer.from(output).toString()

function placeOf({ stack = '' }: Error): string {
  const [, place] = /^\s+at (?:.*\()?(?:file:\/\/)?(?!node:)([^()]+:\d+):\d+\)?$/m.exec(stack) ?? []
  return place ? ` (${place})` : ''
}

/** Prints each input's output in one piece, in its turn. */
export class Printer {
  /** Its reader has gone, as with `| head`. */
  isClosed = false
  readonly #logs = new Map<number, { stdout: string; stderr: string }>()

  constructor(private readonly json: boolean) {}

  readonly onLog = ({ index, stream, text, isRedraw }: LogLine): void => {
    // It is no part of the input's output, which has the line that the bar ends as.
    if (isRedraw) return
    if (index === undefined) return void process.stderr.write(`${text}\n`)
    const logs = this.#logs.get(index) ?? { stdout: '', stderr: '' }
    this.#logs.set(index, logs)
    if (logs[stream].length > MAX_LOG_CHARS) return
    logs[stream] += `${text}\n`
    if (logs[stream].length > MAX_LOG_CHARS)
      logs[stream] += 'burla-node: the rest of this input’s output is left out.\n'
  }

  async print(
    index: number,
    row: Row,
    { stdout, stderr, fields }: Printed,
    error?: Error & { node?: string }
  ): Promise<void> {
    const logs = this.#logs.get(index) ?? { stdout: '', stderr: '' }
    this.#logs.delete(index)
    const isOwn = error && (error.name === 'CommandError' || Object.hasOwn(errorClasses, error.name))
    const message = isOwn ? inShellWords(error.message) : error?.message
    if (this.json) {
      const isResult = 'result' in fields
      const output = { stdout: logs.stdout + (isResult ? '' : textOf(stdout)), stderr: logs.stderr + textOf(stderr) }
      const failure = error && { error: { name: error.name, message, node: error.node, line: row.line } }
      await this.#write('stdout', `${toJson({ index, input: row.value(), ...fields, ...output, ...failure })}\n`)
    } else {
      for (const part of [logs.stdout, stdout]) await this.#write('stdout', part)
      for (const part of [logs.stderr, stderr]) await this.#write('stderr', part)
    }
    if (!error) return
    const what = isOwn ? message : `${error.name}: ${message}${placeOf(error)}`
    const text = `line ${row.line} (${row.whole.slice(0, 80)}) failed${error.node ? ` on ${error.node}` : ''}: ${what}`
    await this.#write('stderr', `burla-node: ${oneLine(text)}\n`)
  }

  async #write(stream: 'stdout' | 'stderr', output: Uint8Array | string = ''): Promise<void> {
    if (output.length === 0) return
    const error = await new Promise(resolve => process[stream].write(output, resolve))
    if (!error) return
    debug('cannot write the output of an input to %s: %s', stream, error)
    if (stream === 'stderr') return
    if (codeOf(error) !== 'EPIPE') throw writeError('the output', error)
    this.isClosed = true
  }
}
