import { type Command, CommanderError } from 'commander'
import { closest, distance } from 'fastest-levenshtein'

/** For the end of a command's help. */
export const example = (...lines: string[]): string =>
  `\nExample${lines.length > 1 ? 's' : ''}:\n${lines.map(line => `  ${line.includes('burla-node ') ? '' : 'burla-node '}${line}`).join('\n')}`

/** Empty unless one of the names is close. */
export function didYouMean(typed: string, names: string[]): string {
  const nearest = names.length > 0 ? closest(typed, names) : undefined
  return nearest !== undefined && distance(typed, nearest) <= 2 ? ` Did you mean ${nearest}?` : ''
}

export function usageError(message: string): CommanderError {
  console.error(`burla-node: ${message}`)
  return new CommanderError(2, 'burla.usage', message)
}

/** For a command that has said what it had to. */
export const exitWith = (code: number): CommanderError => new CommanderError(code, 'burla.reported', '')

/** For a word that Commander has taken for an argument, since the command also works without a subcommand. */
export const nearestCommand = (parent: Command, typed: string): string =>
  didYouMean(
    typed,
    parent.commands.map(command => command.name())
  )
