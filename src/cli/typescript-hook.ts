// Module hooks that let `map` and `deploy` load TypeScript where neither tsx nor Node can. Lines stay where they are.
import { readFile } from 'node:fs/promises'
import type { LoadHook, ResolveHook } from 'node:module'
import { transform } from 'sucrase'
import { debugFor } from '../base/debug.js'

const debug = debugFor('cli')

export const resolve: ResolveHook = async (specifier, context, next) => {
  const isRelative = /^\.\.?(\/|$)/.test(specifier)
  const sources = [
    specifier.replace(/\.(m?)js$/, '.$1ts'),
    `${specifier}.ts`,
    `${specifier}/index.ts`,
    `${specifier}.js`
  ]
  let firstError: unknown
  for (const candidate of [specifier, ...(isRelative ? sources : [])]) {
    try {
      return await next(candidate, context)
    } catch (error) {
      debug('cannot resolve %s from %s: %s', candidate, context.parentURL, error)
      firstError ??= error
    }
  }
  throw firstError
}

export const load: LoadHook = async (url, context, next) => {
  if (!url.startsWith('file:') || !/\.m?ts$/.test(new URL(url).pathname)) return next(url, context)
  const options = { transforms: ['typescript' as const], disableESTransforms: true, filePath: url }
  return { format: 'module', source: transform(await readFile(new URL(url), 'utf8'), options).code, shortCircuit: true }
}
