// Windows gives a program one line of text, and cmd.exe reads that line by rules of its own, which Node's quoting is not for.
import { statSync } from 'node:fs'
import { delimiter, extname, resolve } from 'node:path'
import { windowsProgram } from './system.js'

export interface Launch {
  file: string
  args: string[]
  windowsVerbatimArguments?: boolean
}

const BATCH = /\.(bat|cmd)$/i
const RUNNABLE = ['.com', '.exe', '.bat', '.cmd']

/** Node looks for .com and .exe alone, and so misses `npm`, `conda` and the like. */
function locate(name: string, cwd: string, searchPath: string): string | undefined {
  const dirs = /[\\/:]/.test(name) ? [cwd] : [cwd, ...searchPath.split(delimiter).filter(Boolean)]
  const names = RUNNABLE.includes(extname(name).toLowerCase()) ? [name] : RUNNABLE.map(ending => name + ending)
  return dirs
    .flatMap(dir => names.map(one => resolve(cwd, dir.replaceAll('"', ''), one)))
    .find(path => statSync(path, { throwIfNoEntry: false })?.isFile())
}

/** Between quotes, all is text to cmd.exe but these few characters, for which it has no escape that always holds. */
function wordForBatch(word: string): string {
  const [unsafe] = /["%\r\n]/.exec(word) ?? []
  if (unsafe !== undefined)
    throw new Error(`cmd.exe runs it, and would read the ${JSON.stringify(unsafe)} in ${JSON.stringify(word)} as code`)
  // Where the batch file passes the word on, a backslash would escape the closing quote.
  return /^[\w.:/\\-]+$/.test(word) ? word : `"${word.replace(/\\+$/, '$&$&')}"`
}

/** Throws at an argument that could not reach the program as text. */
export function launchOnWindows([name = '', ...args]: string[], cwd: string, env: NodeJS.ProcessEnv): Launch {
  const [, searchPath = ''] = Object.entries(env).find(([variable]) => variable.toUpperCase() === 'PATH') ?? []
  const file = locate(name, cwd, searchPath)
  if (file === undefined || !BATCH.test(file)) return { file: file ?? name, args }
  const line = [file, ...args].map(wordForBatch).join(' ')
  // With `/s`, it takes off the outer quotes and runs the rest as it stands.
  const switches = ['/d', '/v:off', '/s', '/c']
  return { file: windowsProgram('cmd.exe'), args: [...switches, `"${line}"`], windowsVerbatimArguments: true }
}
