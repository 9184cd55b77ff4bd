import { readdirSync } from 'node:fs'
import { PATCHABLE_BUILTINS } from '../../protocol/code/code.js'

/** As the first job found them. Reading them is slow, and a worker in which they have changed serves no other. */
let builtins: unknown[] | undefined

function readBuiltins(): unknown[] {
  const values: unknown[] = []
  for (const object of [console, ...PATCHABLE_BUILTINS])
    for (const name of Object.getOwnPropertyNames(object))
      values.push(Object.getOwnPropertyDescriptor(object, name)!.value)
  return values
}

/** What else a job could leave behind in a process. */
function footprint(): unknown[] {
  return [
    process.cwd(),
    readdirSync('.').length,
    JSON.stringify(process.env),
    process.getActiveResourcesInfo().length,
    process.stdout.writable && process.stderr.writable,
    ...process.eventNames().map(name => process.listenerCount(name)),
    ...Object.keys(globalThis)
  ]
}

const areSame = (a: unknown[], b: unknown[]): boolean =>
  a.length === b.length && a.every((part, at) => Object.is(part, b[at]))

/** Returns a check that the process is as it is now: no timer, socket, file, global or patch has been added. */
export function rememberFootprint(): () => boolean {
  builtins ??= readBuiltins()
  const before = footprint()
  return () => areSame(footprint(), before) && areSame(readBuiltins(), builtins!)
}
