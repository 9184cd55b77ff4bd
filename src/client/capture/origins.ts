// Whose code a function is.
import { runInNewContext } from 'node:vm'
import { packageDirOf } from '../../machine/package-dirs.js'
import { UNIT_NAME } from '../../protocol/code/code.js'
import { type Internals, internalsOf } from './inspect/internals.js'
import { type Script, scriptById } from './source/scripts.js'

let pristineToString: (() => string) | undefined

/** A polyfill may have its functions say that they are native, which a new realm's `toString` does not believe. */
export function isReallyNative(fn: object): boolean {
  pristineToString ??= runInNewContext('Function.prototype.toString') as () => string
  return pristineToString.call(fn).endsWith('{ [native code] }')
}

/** Undefined stands for a function of Node's own, a native one or a bound one. */
const scripts = new WeakMap<object, Script | undefined>()

export function scriptOf(fn: object, internals?: Internals): Script | undefined {
  if (!scripts.has(fn)) {
    const { location } = internals ?? (isReallyNative(fn) ? { location: undefined } : internalsOf(fn))
    scripts.set(fn, location && scriptById(location.scriptId))
  }
  return scripts.get(fn)
}

export function originOf(fn: object, internals?: Internals): 'node' | 'package' | 'user' {
  const script = scriptOf(fn, internals)
  if (!script) return 'node'
  return packageDirOf(script.file) || script.file === import.meta.filename ? 'package' : 'user'
}

/** The folder of the package whose code it is. */
export function packageOf(fn: object): string | undefined {
  const script = scriptOf(fn)
  return script && packageDirOf(script.file)
}

/** By `new Function`, as compilers of templates and schemas do. It may be the user's or a package's. */
export function isGenerated(fn: object): boolean {
  const script = scriptOf(fn)
  if (!script || script.isFromFile || script.isTypedIn) return false
  return script.parsed.url === '' || (script.parsed.hasSourceURL === true && !script.parsed.url.startsWith(UNIT_NAME))
}

export const isWrittenByUser = (fn: object): boolean => originOf(fn) === 'user' && !isGenerated(fn)
