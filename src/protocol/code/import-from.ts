import { Module } from 'node:module'

type Importer = (specifier: string, options?: object) => Promise<unknown>

/** `import()` as if it were written in `file`, which need not exist. */
export function importFrom(file: string, specifier: string): Promise<unknown> {
  const module = new Module(file) as Module & { _compile(source: string, file: string): void }
  module._compile('module.exports = (specifier, options) => import(specifier, options)', file)
  return (module.exports as Importer)(specifier, specifier.endsWith('.json') ? { with: { type: 'json' } } : undefined)
}
