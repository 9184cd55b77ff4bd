import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import { importRules } from './scripts/lint/import-rules.js'

const LIBP2P = { regex: '^(libp2p|@libp2p/|@chainsafe/|@multiformats/)', message: 'Only src/mesh may import libp2p.' }
const CLIENT = { regex: '^(\\.\\./)+client/', message: 'A daemon reaches the mesh through src/owner.' }
const IMPURE = {
  regex: '^[^.]|/base/(?!invariant|collections)|/files/',
  message: 'This code is pure: it has no I/O, clock or log.'
}
/** Where the daemon really does call the library. */
const CALLERS_OF_THE_CLIENT = ['src/node/http/routes.ts', 'src/node/slots/nested-python.ts']

const refuseImports = (...patterns) => ({ 'no-restricted-imports': ['error', { patterns }] })
const refuseSyntax = (message, selectors) => selectors.map(selector => ({ selector, message }))

const BLIND_HANDLER = ':function[params.length=0]:not(:has(ThrowStatement))'
const SWALLOWED_ERRORS = refuseSyntax('Give the error a line in the debug log: see src/base/debug.ts.', [
  'CatchClause[param=null]:not(:has(ThrowStatement))',
  `CallExpression[callee.property.name='catch'] > ${BLIND_HANDLER}`,
  `CallExpression[callee.property.name='then'] > ${BLIND_HANDLER}:nth-child(2)`,
  `CallExpression[callee.property.name=/^(on|once)$/][arguments.0.value='error'] > ${BLIND_HANDLER}`
])
const ERROR_WORDING = refuseSyntax("Branch on an error's class, code or fields, not on its wording.", [
  "CallExpression[callee.object.property.name='message'][callee.property.name=/^(includes|startsWith|endsWith|match)$/]",
  "CallExpression[callee.object.callee.name='messageOf'][callee.property.name=/^(includes|startsWith|endsWith|match)$/]",
  "CallExpression[callee.property.name='test'] > :matches([property.name='message'], [callee.name='messageOf'])"
])
const SEVERAL_EFFECTS = refuseSyntax('Write one effect per statement.', [
  ':not(ExpressionStatement, ForStatement) > AssignmentExpression',
  ':not(ExpressionStatement, ForStatement) > UpdateExpression',
  ":not(ExpressionStatement, ArrowFunctionExpression) > UnaryExpression[operator='void']",
  "AssignmentExpression[left.type='ArrayPattern'][right.type='ArrayExpression']",
  "VariableDeclarator[id.type='ArrayPattern'][init.type='ArrayExpression']",
  'ExpressionStatement > :matches(LogicalExpression, ConditionalExpression)',
  'SequenceExpression'
])

export default defineConfig(
  { ignores: ['dist', '**/node_modules', '**/.venv'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.nodeBuiltin } },
  { files: ['**/*.cjs'], languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      // Whatever the user's code threw is passed on as it is.
      '@typescript-eslint/only-throw-error': ['error', { allowThrowingUnknown: true }]
    }
  },
  // These show what users write, CommonJS included.
  {
    files: ['test/**/*.ts'],
    extends: [ts.configs.recommended],
    rules: { '@typescript-eslint/no-require-imports': 'off' }
  },
  { files: ['examples/**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**/*.{ts,tsx}', '{scripts,test,bench,examples}/**/*.{js,ts}'],
    ignores: ['test/fixtures/**'],
    plugins: { imports: importRules },
    rules: { 'imports/order': 'error', 'imports/no-circle': 'error' }
  },
  { files: ['src/**/*.{ts,tsx}'], ignores: ['src/mesh/**'], rules: refuseImports(LIBP2P) },
  { files: ['src/node/**'], ignores: CALLERS_OF_THE_CLIENT, rules: refuseImports(LIBP2P, CLIENT) },
  {
    files: ['src/scheduler/**', 'src/volumes/versions.ts'],
    rules: {
      ...refuseImports(IMPURE),
      'no-restricted-globals': ['error', 'Date', 'performance', 'process', 'setTimeout', 'setInterval', 'setImmediate'],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random' }]
    }
  },
  { files: ['src/**/*.ts'], rules: { 'no-restricted-syntax': ['error', ...SWALLOWED_ERRORS, ...ERROR_WORDING] } },
  {
    files: ['src/{base,scheduler,owner,volumes,node/queues}/**'],
    rules: {
      'no-restricted-syntax': ['error', ...SWALLOWED_ERRORS, ...ERROR_WORDING, ...SEVERAL_EFFECTS],
      '@typescript-eslint/no-non-null-assertion': 'error'
    }
  }
)
