// The builtins that a trace may call, since they change nothing and give the same each time.
import fs from 'node:fs'
import net from 'node:net'
import os from 'node:os'
import path from 'node:path'
import url from 'node:url'
import util from 'node:util'
import type { AnyFunction } from '../../../protocol/values/kinds.js'
import { isNative } from '../../../protocol/values/shapes.js'
import { UNKNOWABLE } from './values.js'

/** A larger file is data, and no setting. */
const MAX_FILE_BYTES = 16 * 1024 * 1024

export const CHANGING_METHOD =
  /^(push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|set\w*|add|delete|clear|append)$/

function functionsOf(holder: object, isPure: RegExp): unknown[] {
  return Object.entries(Object.getOwnPropertyDescriptors(holder)).flatMap(([name, { value }]) =>
    typeof value === 'function' && isPure.test(name) && !CHANGING_METHOD.test(name) ? [value as unknown] : []
  )
}

function listPure(): Set<unknown> {
  const ofLanguage = [
    ...[Number, String, Boolean, BigInt, RegExp, Map, Set, Array, Date, Error, TypeError, RangeError],
    ...[parseInt, parseFloat, isNaN, isFinite, encodeURI, encodeURIComponent, decodeURI, decodeURIComponent],
    ...[JSON, Number, Number.prototype, String.prototype, Array.prototype].flatMap(holder => functionsOf(holder, /^/)),
    ...[Map.prototype, Set.prototype, Date.prototype, RegExp.prototype].flatMap(holder =>
      functionsOf(holder, /^(?!compile)/)
    ),
    ...functionsOf(Math, /^(?!random$)/),
    ...functionsOf(Object, /^(keys|values|entries|fromEntries|is|hasOwn)$/),
    ...functionsOf(Array, /^(isArray|of|from)$/),
    ...functionsOf(Date, /^(UTC|parse)$/),
    ...functionsOf(Symbol, /^for$/)
  ]
  return new Set([
    // One that the script has replaced may do anything.
    ...ofLanguage.filter(fn => isNative(fn as object)),
    ...[URL, url.fileURLToPath, url.pathToFileURL, util.parseArgs],
    ...functionsOf(URL.prototype, /^to/),
    ...functionsOf(Buffer, /^from$/),
    ...functionsOf(Buffer.prototype as object, /^toString$/),
    ...functionsOf(path, /^/),
    ...functionsOf(os, /^(homedir|tmpdir|hostname|platform|arch|cpus|availableParallelism)$/),
    ...functionsOf(process, /^cwd$/),
    ...functionsOf(net.Server.prototype, /^address$/)
  ])
}

/** Reading a pipe or a terminal again would take what is meant for the script. */
export function readSettings(file: unknown, options: unknown): unknown {
  const stats = typeof file === 'number' ? undefined : fs.statSync(file as string)
  if (!stats?.isFile() || stats.size > MAX_FILE_BYTES) throw UNKNOWABLE
  const encoding = typeof options === 'object' ? (options as { encoding?: unknown } | null)?.encoding : options
  return fs.readFileSync(file as string, encoding as BufferEncoding)
}

let pure: Set<unknown> | undefined

export function isPure(fn: unknown): fn is AnyFunction {
  pure ??= listPure()
  return pure.has(fn)
}

/** For a function of `fs` that only reads: one that does the same at once. */
export function readerFor(fn: unknown): AnyFunction | undefined {
  if (fn === fs.readFileSync || fn === fs.promises.readFile) return readSettings
  if (fn === fs.readdirSync || fn === fs.promises.readdir) return fs.readdirSync as AnyFunction
  return fn === fs.existsSync ? (fn as AnyFunction) : undefined
}
