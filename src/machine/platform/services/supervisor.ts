// What each system's way to keep a program of one user running has in common.
import { execFile } from 'node:child_process'
import { ConfigurationError } from '../../../protocol/errors.js'

/** Past the time that a node gives its calls, and their `exit`. */
export const STOP_SECONDS = 90
export const RESTART_SECONDS = 10

export interface Program {
  argv: string[]
  env: Record<string, string>
}

export interface Supervisor {
  file: string
  startCommand: string
  describe(program: Program): string
  /** Resolves to why it cannot be used from here, if so. */
  problem(): Promise<string | undefined>
  /** Asks for that, on a system that otherwise ends a user's services with their last login. */
  outlastsLogout?(): Promise<boolean>
  isRunning(): Promise<boolean>
  /** Makes the file count at the next boot or login. */
  enable(): void
  /** Starts or restarts it. Resolves to what the user still has to do, if anything. */
  start(): Promise<string | undefined>
  remove(): Promise<void>
}

/** Resolves to what went wrong, if anything. */
export function attempt(command: string, ...args: string[]): Promise<string | undefined> {
  return new Promise(resolve =>
    execFile(command, args, { timeout: 2000 * STOP_SECONDS }, (error, _stdout, stderr) =>
      resolve(error ? stderr.trim().split('\n')[0] || error.message.split('\n')[0] : undefined)
    )
  )
}

export async function insist(command: string, ...args: string[]): Promise<void> {
  const problem = await attempt(command, ...args)
  if (problem) throw new ConfigurationError(`${command} ${args.join(' ')} failed: ${problem}`)
}
