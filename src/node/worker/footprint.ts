import { readdirSync } from 'node:fs'
import { PATCHABLE_BUILTINS } from '../../protocol/code/code.js'

/** What a job could leave behind in a process. Two are compared element by element. */
function footprint(): unknown[] {
  const globals = Object.entries(Object.getOwnPropertyDescriptors(globalThis)).filter(
    ([, descriptor]) => descriptor.enumerable
  )
  return [
    process.cwd(),
    readdirSync('.').length,
    JSON.stringify(process.env),
    process.getActiveResourcesInfo().length,
    process.stdout.writable && process.stderr.writable,
    ...process.eventNames().map(name => process.listenerCount(name)),
    ...globals.map(([name]) => name),
    ...[console, ...PATCHABLE_BUILTINS].flatMap(object =>
      Object.values(Object.getOwnPropertyDescriptors(object)).map(descriptor => descriptor.value as unknown)
    )
  ]
}

/** Returns a check that the process is as it is now: no timer, socket, file, global or patch has been added. */
export function rememberFootprint(): () => boolean {
  const before = footprint()
  return () => {
    const now = footprint()
    return now.length === before.length && now.every((part, at) => Object.is(part, before[at]))
  }
}
