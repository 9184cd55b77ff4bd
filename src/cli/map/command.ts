import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { type Command, InvalidArgumentError, Option } from 'commander'
import * as flags from '../flags.js'
import { example, exitWith, usageError } from '../help.js'
import { nullOption, readLeadingFlags } from './leading-flags.js'
import { answerTo, answerToJobs } from './parallel-flags.js'
import type * as Run from './run.js'

interface Flags extends Omit<Run.MapOrder, 'words' | 'options'> {
  header: boolean
  cpu?: number
  ram?: number
  gpu?: string
  image?: string
  jobs?: number
  concurrency?: number
  grow?: boolean
  retries?: number
  retryDelay?: number
  timeout?: number
  speculate?: boolean
  checkpoint?: string
  env?: Record<string, string>
  progress?: boolean
}

function encoding(typed: string): string {
  try {
    return new TextDecoder(typed).encoding
  } catch {
    throw new InvalidArgumentError('Give a name such as utf-8, windows-1250 or shift_jis.')
  }
}

function delimiter(typed: string): string {
  if (/^(tab|\\t)$/i.test(typed)) return '\t'
  if (/^[^"\r\n]$/u.test(typed)) return typed
  throw new InvalidArgumentError('Give one character, or `tab`.')
}

function jobs(typed: string): number {
  const answer = answerToJobs(typed)
  if (answer) throw usageError(answer)
  return flags.countFrom(1)(typed)
}

function variable(typed: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, name, value = process.env[typed]] = /^([^=]+)(?:=(.*))?$/s.exec(typed) ?? []
  if (name && value !== undefined) return { ...earlier, [name]: value }
  throw new InvalidArgumentError('Give NAME=VALUE, or the name of a variable that is set here.')
}

const BOTH_FILE_FLAGS = 'give --files or --no-files, and not both.'

// The two flags share one value, so Commander's own check for conflicts cannot tell them apart.
function moreFiles(glob: string, earlier: string[] | false = []): string[] {
  if (earlier === false) throw usageError(BOTH_FILE_FLAGS)
  return [...earlier, glob]
}

function noFiles(_: string, earlier: string[] | false | undefined): false {
  if (earlier) throw usageError(BOTH_FILE_FLAGS)
  return false
}

function problemWith(words: string[], { module, input, ...rest }: Flags): string | undefined {
  if (words.length === 0 && !module) return 'give a command after --, or a function with --module.'
  if (words.length > 0 && module) return 'give a command or --module, and not both.'
  if (rest.export !== undefined && !module) return '--export needs --module.'
  if (rest.files && rest.volume !== undefined) return 'give --files or --volume, and not both.'
  const separator = words.find(word => /^:{3,4}\+?$/.test(word))
  if (separator) return answerTo(separator)
  if (words.length === 1 && /\s/.test(words[0]!) && !existsSync(words[0]!))
    return `no shell reads the command, so give each word by itself. For pipes: -- sh -c 'gzip < "$1" | wc -c' _ {}`
  return !input && process.stdin.isTTY ? 'give the inputs with --input FILE, or through a pipe.' : undefined
}

async function map(words: string[], given: Flags): Promise<void> {
  const problem = problemWith(words, given)
  if (problem) throw usageError(problem)
  const { gpu, retries = 0, retryDelay, timeout } = given
  const order: Run.MapOrder = {
    ...given,
    words,
    input: given.input === '-' ? undefined : given.input,
    headerLine: given.header ? given.headerLine : 0,
    options: {
      funcCpu: given.cpu,
      funcRam: given.ram,
      funcGpu: gpu && /^\d+$/.test(gpu) ? Number(gpu) : gpu,
      image: given.image,
      maxParallelism: given.jobs,
      concurrency: given.concurrency,
      grow: given.grow,
      retries: retryDelay === undefined ? retries : { maxRetries: retries, initialDelayMs: retryDelay * 1000 },
      timeoutMs: timeout && timeout * 1000,
      speculate: given.speculate,
      checkpoint: given.checkpoint,
      env: given.env,
      spinner: given.progress
    }
  }
  throw exitWith(await (createRequire(import.meta.filename)('./map.js') as typeof Run).runMap(order))
}

const EPILOGUE = `
Placeholders:
  {}  the whole line    {name} {2}  a column    {#}  the input's number    {{name}}  the braces themselves
  After any of them: . drops the extension, / the folder, /. both, and // keeps only the folder, as in {file/.}

Exit code: 0 if all inputs succeed, 1 if some fail, 2 for bad usage or a bad file, 3 if the job cannot run.`

export function addMap(program: Command): void {
  const command = program
    .command('map')
    .description('run a command, or a module’s function, for each line or row of a file')
    .usage('[options] -- <command...>')
    .argument('[command...]', 'a program and its arguments; no shell reads them')
    .option('-m, --module <file>', 'call the function that this JavaScript or TypeScript file exports')
    .option('--export <name>', 'which of its functions (default: the default one, or the only one)')
    .optionsGroup('Inputs:')
    .option('-i, --input <file>', 'lines, JSON, JSON Lines, CSV or TSV (default: stdin)')
    .addOption(
      new Option('--format <format>', 'if its name and content do not tell').choices([
        'lines',
        'json',
        'jsonl',
        'csv',
        'tsv'
      ])
    )
    .addOption(
      nullOption('NULs separate the inputs, which are taken as they are').conflicts([
        'format',
        'delimiter',
        'headerLine',
        'header'
      ])
    )
    .option('--encoding <name>', 'if it is not UTF-8, UTF-16 or Windows-1252', encoding)
    .option('--delimiter <character>', 'between columns, if that is ambiguous', delimiter)
    .addOption(
      new Option('--header-line <line>', 'where the header is, if that is ambiguous')
        .argParser(flags.countFrom(1))
        .conflicts('header')
    )
    .option('--no-header', 'the table has none, so its columns are {1}, {2} and so on')
    .optionsGroup('Resources:')
    .option('--cpu <count>', 'CPUs for each call (default: 1)', flags.numberFrom(0.01, 'CPUs'))
    .option('--ram <gb>', 'GB of memory for each call, and its limit', flags.numberFrom(0.001, 'GB'))
    .option('--gpu <gpus>', 'a count, a model, or both as A100:2')
    .option('--image <name>', 'run in this Docker image', flags.image)
    .option('-j, --jobs <count>', 'the most calls at once, across the mesh', jobs)
    .option('--concurrency <count>', 'calls at once on each --cpu, for those that mostly wait', flags.countFrom(1))
    .option('--grow', 'wake or start more machines, and wait for one that fits')
    .addOption(
      new Option('--volume <name>', 'run the command among the files of this volume, not in this folder').conflicts(
        'module'
      )
    )
    .option('--files <glob>', 'more files for the command than those that its arguments name; repeatable', moreFiles)
    .option('--no-files', 'send no files, and bring none back', noFiles)
    .option('-e, --env <name[=value]>', 'a variable for the calls; repeatable', variable)
    .optionsGroup('Failures:')
    .option('--retries <count>', 'further attempts for an input that fails (default: 0)', flags.countFrom(0))
    .option(
      '--retry-delay <seconds>',
      'before the first of them, and doubled for each next',
      flags.numberFrom(0, 'seconds')
    )
    .option('--timeout <seconds>', 'for one attempt', flags.numberFrom(0.001, 'seconds'))
    .option('--speculate', 'near the end, also start a very slow input on another node')
    .option('--checkpoint <file>', 'keep results there, so that another run does only what is missing')
    .option('--fail-fast', 'stop when the output reaches a failed input')
    .optionsGroup('Output:')
    .option('--dry-run', 'print the commands, or the function’s inputs, and run nothing')
    .option('--json', 'print JSON Lines')
    .option('--progress', 'show progress on stderr (default: on a terminal)')
    .option('--no-progress', 'do not')
    .addHelpText(
      'after',
      `${EPILOGUE}\n${example('map --input rows.csv -- convert {file} {name}.png', 'ls *.wav | burla-node map -- flac {} -o {.}.flac', 'map --input rows.jsonl --module ./fn.ts --json')}`
    )
    .action(map)
  readLeadingFlags(command)
}
