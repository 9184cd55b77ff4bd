import assert from 'node:assert/strict'
import { Linter } from 'eslint'
import ts from 'typescript-eslint'
import { chainOfImports } from '../../scripts/lint/circles.js'
import { importRules } from '../../scripts/lint/import-rules.js'
import { faultOfImport } from '../../scripts/lint/layers.js'
import { ROOT } from '../harness/processes.js'

/** What the import rules say of `source`, were it the text of this file of the project. */
function lint(file, source) {
  const config = {
    files: ['**/*.ts'],
    languageOptions: { parser: ts.parser },
    plugins: { imports: importRules },
    rules: { 'imports/order': 'error', 'imports/no-circle': 'error' }
  }
  return new Linter({ cwd: ROOT }).verify(source, config, `${ROOT}/${file}`)
}

describe('the lint of imports', () => {
  it('allows only what is below, between folders and inside them', () => {
    const isAllowed = (from, to) => faultOfImport(`src/${from}`, `src/${to}`) === undefined
    assert(isAllowed('node/node.ts', 'owner/owner-peer.ts'))
    assert(isAllowed('node/daemon/daemon.ts', 'node/node.ts'))
    assert(isAllowed('mesh/host/host.ts', 'mesh/links.ts'))
    assert(!isAllowed('protocol/frames.ts', 'mesh/mesh.ts'))
    assert(!isAllowed('client/api.ts', 'owner/owner-peer.ts'))
    assert(!isAllowed('node/runtime/environment.ts', 'node/slots/lines.ts'))
    assert.match(faultOfImport('src/new/thing.ts', 'src/base/async.ts'), /src\/new has no place/)
  })

  it('finds the shortest chain of imports, and ends among other circles', () => {
    const graph = { a: ['b', 'c'], b: ['a', 'c'], c: ['d'], d: ['c'] }
    const importsOf = file => graph[file]
    assert.deepEqual(chainOfImports('a', 'd', importsOf), ['a', 'c', 'd'])
    assert.equal(chainOfImports('c', 'a', importsOf), undefined)
  })

  for (const [way, source] of Object.entries({
    'a value': "import { Mesh } from './mesh.js'",
    'a type': "import type { Mesh } from './mesh.js'",
    'an export': "export * from './mesh.js'",
    'a lazy import': "const load = () => import('./mesh.js')",
    'a lazy require': "const load = () => require('./mesh.js')"
  })) {
    it(`reports a circle that is closed by ${way}`, () => {
      assert.deepEqual(
        lint('src/mesh/links.ts', source).map(({ message }) => message),
        ['These files import each other in a circle: src/mesh/links.ts → src/mesh/mesh.ts → src/mesh/links.ts']
      )
    })
  }

  it('reports an import against the order at its line', () => {
    const reports = lint('src/base/new.ts', "\nimport type { Needs } from '../protocol/messages/membership.js'")
    assert.deepEqual(
      reports.map(({ ruleId, line }) => [ruleId, line]),
      [['imports/order', 2]]
    )
  })
})
