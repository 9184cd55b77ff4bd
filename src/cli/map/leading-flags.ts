// Flags that count only before the command, which may have flags of the same names and need not follow a `--`.
import { type Command, Option, type ParseOptionsResult } from 'commander'
import { usageError } from '../help.js'
import { answerTo, isAccepted } from './parallel-flags.js'

/** Commander is not told of `-0`, since it would then refuse every negative number, as in `map head -5`. */
export function nullOption(description: string): Option {
  const option = new Option('--null', description)
  option.flags = '-0, --null'
  return option
}

/** Without what is attached to it, as in `--halt=1`, `-n1` or `-kj4`. */
const flagIn = (word: string): string => (word.startsWith('--') ? word.split('=', 1)[0]! : word.slice(0, 2))

export function readLeadingFlags(map: Command): void {
  const parseOptions = map.parseOptions.bind(map)

  function parse(args: string[]): ParseOptionsResult {
    const { operands, unknown } = parseOptions(args)
    while (operands[0] === '-0') {
      operands.shift()
      map.setOptionValueWithSource('null', true, 'cli')
    }
    const [word, ...rest] = unknown
    if (word === undefined || operands.length > 0) return { operands, unknown }
    const flag = flagIn(word)
    const answer = answerTo(flag)
    if (answer) throw usageError(answer)
    const isCluster = flag !== word && !flag.startsWith('--')
    if (isCluster && flag === '-0') map.setOptionValueWithSource('null', true, 'cli')
    else if (!isAccepted(flag)) return { operands, unknown }
    return parse(isCluster ? [`-${word.slice(2)}`, ...rest] : rest)
  }

  map.parseOptions = args => {
    // The program keeps `map` and any words before the first flag, and hands on the rest.
    const startsWithCommand = map.parent!.args.length > args.length + 1
    return startsWithCommand ? parseOptions(args) : parse(args)
  }
}
