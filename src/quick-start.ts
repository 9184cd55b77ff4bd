// Stands in for a large bundle, and runs it from V8's code cache. That takes a third off the start of a short program.
import { lstatSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Script } from 'node:vm'
import { debugFor } from './base/debug.js'

const debug = debugFor('machine')

/** The bundle's file name, and a hash of its content. The build sets both. */
declare const BUNDLE: { file: string; hash: string }

/** By then, the functions that starting needs have been compiled. */
const SAVE_AFTER_MS = 500
const KEEP_MS = 7 * 24 * 3600_000

const dir = join(tmpdir(), `burla-node-code-${process.getuid?.() ?? 'user'}`)
const cacheFile = join(dir, `${BUNDLE.hash}-${process.version}-${process.arch}`)

/** V8 runs what is in there, so nobody else may be able to write to it. */
function isOurs(): boolean {
  const stats = lstatSync(dir)
  return stats.isDirectory() && (!process.getuid || (stats.uid === process.getuid() && (stats.mode & 0o077) === 0))
}

function unlessItFails<T>(verb: 'read' | 'save', action: () => T): T | undefined {
  try {
    return action()
  } catch (error) {
    debug('cannot %s the code cache of %s: %s', verb, BUNDLE.file, error)
    return undefined
  }
}

function save(script: Script): void {
  mkdirSync(dir, { recursive: true, mode: 0o700 })
  if (!isOurs()) return
  for (const path of readdirSync(dir).map(name => join(dir, name)))
    if (Date.now() - lstatSync(path).mtimeMs > KEEP_MS) rmSync(path)
  // V8 does not notice a damaged cache, so it gets its name only once it is on the disk.
  const draft = `${cacheFile}.${Math.random().toString(36).slice(2)}`
  writeFileSync(draft, script.createCachedData(), { flush: true })
  renameSync(draft, cacheFile)
}

const filename = join(import.meta.dirname, BUNDLE.file)
const cachedData = unlessItFails('read', () => (isOurs() ? readFileSync(cacheFile) : undefined))
const source = `(function (require, __filename, __dirname) {${readFileSync(filename, 'utf8')}\n})`
const script = new Script(source, { filename, cachedData })
if (!cachedData) setTimeout(() => unlessItFails('save', () => save(script)), SAVE_AFTER_MS).unref()
;(script.runInThisContext() as (...args: unknown[]) => void)(createRequire(filename), filename, import.meta.dirname)
