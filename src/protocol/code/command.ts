// Between `burla-node map` and the worker that runs one of its commands.

/** A global of every worker, so that the function which calls it stays the same for checkpoints of any release. */
export const RUN_COMMAND = 'burla-node.runCommand'

/** What a command that succeeds gives. Output that is empty is left out, which makes most results much cheaper to send. */
export interface CommandResult {
  stdout?: Uint8Array
  stderr?: Uint8Array
  exitCode: 0
}

/** A command that fails throws an error with these as its properties. */
export interface CommandOutcome {
  stdout: Uint8Array
  stderr: Uint8Array
  /** Null if it was ended by a signal. */
  exitCode: number | null
  node: string
}
