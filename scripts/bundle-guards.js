// What the build adds to the library's bundle, so that its failures can be read.
import { parse, tokTypes } from 'acorn'

/** Above an uncaught error, Node prints the line that it came from, unless that line has these words. */
const UNPRINTED = 'node-do-not-add-exception-line'

const BUNDLED =
  'burla-node cannot be bundled into a script, since it starts threads and workers from its own files. Mark it as external (esbuild: --external:burla-node; webpack: externals; Rollup and Vite: external), and install it where the script runs.'

/** The unknown option outlasts a minifier, which a comment would not. */
const REFUSAL = `throw Object.assign(new Error(${JSON.stringify(BUNDLED)}, { '${UNPRINTED}': true }), { name: 'ConfigurationError', code: 'CONFIGURATION' })`

/** In a script's bundle, `__dirname` and `require` are missing or are the script's. */
export const COMMONJS_GUARD = `if (typeof __dirname !== 'string' || typeof require.resolve !== 'function' || !require('node:fs').existsSync(__dirname + '/network-thread.bundle.js')) ${REFUSAL};`

export const MODULE_GUARD = `import { existsSync } from 'node:fs'
if (!import.meta.url?.startsWith('file:') || !existsSync(new URL('network-thread.bundle.js', import.meta.url))) ${REFUSAL}`

/** Marks each line that has code, at its first token. A line may start or end inside a string. */
export function withUnprintedLines(source) {
  const places = []
  let lastLine = 0
  let previous
  const onToken = ({ type, start, loc }) => {
    const isInTemplate = [type, previous].some(one => one === tokTypes.template || one === tokTypes.invalidTemplate)
    previous = type
    if (isInTemplate || type === tokTypes.eof || loc.start.line === lastLine) return
    lastLine = loc.start.line
    places.push(start)
  }
  parse(source, { ecmaVersion: 'latest', locations: true, onToken })
  return [0, ...places].map((start, at) => source.slice(start, places[at])).join(`/*${UNPRINTED}*/`)
}
