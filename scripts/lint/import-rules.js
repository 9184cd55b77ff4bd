// ESLint rules for the order of imports and for circles. Imports of types count, which the usual plug-ins leave out.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { join, posix, relative, sep } from 'node:path'
import ts from 'typescript'
import { chainOfImports } from './circles.js'
import { faultOfImport } from './layers.js'

const root = join(import.meta.dirname, '..', '..')
const scanned = new Map()

function resolve(file, specifier) {
  if (!specifier.startsWith('.')) return undefined
  const path = posix.join(posix.dirname(file), specifier)
  const candidates = [path.replace(/\.js$/, '.ts'), path.replace(/\.js$/, '.tsx'), path]
  return candidates.find(candidate => existsSync(join(root, candidate)))
}

/** The project's own files that `text` imports, in any way, each with its place in the text. */
function importsIn(file, text) {
  const { importedFiles } = ts.preProcessFile(text, true, true)
  return importedFiles.map(({ fileName, pos }) => ({ path: resolve(file, fileName), pos })).filter(({ path }) => path)
}

function importsOf(file) {
  const { mtimeMs } = statSync(join(root, file))
  if (scanned.get(file)?.mtimeMs !== mtimeMs) {
    const paths = importsIn(file, readFileSync(join(root, file), 'utf8')).map(({ path }) => path)
    scanned.set(file, { mtimeMs, paths })
  }
  return scanned.get(file).paths
}

function faultOfCircle(file, imported) {
  const chain = chainOfImports(imported, file, importsOf)
  return chain && `These files import each other in a circle: ${[file, ...chain].join(' → ')}`
}

const ruleFor = faultOf => ({
  meta: { type: 'problem', schema: [] },
  create: context => ({
    Program() {
      const file = relative(root, context.filename).replaceAll(sep, '/')
      for (const { path, pos } of importsIn(file, context.sourceCode.text)) {
        const message = faultOf(file, path)
        if (message) context.report({ message, loc: context.sourceCode.getLocFromIndex(pos) })
      }
    }
  })
})

export const importRules = { rules: { order: ruleFor(faultOfImport), 'no-circle': ruleFor(faultOfCircle) } }
