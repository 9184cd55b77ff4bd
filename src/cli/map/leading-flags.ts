// Flags that count only before the command, which may have flags of the same names and need not follow a `--`.
import { type Command, Option, type ParseOptionsResult } from 'commander'

/** Commander is not told of `-0`, since it would then refuse every negative number, as in `map head -5`. */
export function nullOption(description: string): Option {
  const option = new Option('--null', description)
  option.flags = '-0, --null'
  return option
}

export function readLeadingFlags(map: Command): void {
  const parseOptions = map.parseOptions.bind(map)

  function parse(args: string[]): ParseOptionsResult {
    const { operands, unknown } = parseOptions(args)
    while (operands[0] === '-0') {
      operands.shift()
      map.setOptionValueWithSource('null', true, 'cli')
    }
    return { operands, unknown }
  }

  map.parseOptions = args => {
    // The program keeps `map` and any words before the first flag, and hands on the rest.
    const startsWithCommand = map.parent!.args.length > args.length + 1
    return startsWithCommand ? parseOptions(args) : parse(args)
  }
}
