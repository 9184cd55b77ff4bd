import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'

const LIBP2P = {
  regex: '^(libp2p|@libp2p/|@chainsafe/|@multiformats/)',
  message: 'Only src/mesh may import libp2p.'
}
const ENTRY_POINTS = {
  regex: '^(\\.\\./)+(cli/|index\\.js|network-thread\\.js|python-bridge\\.js)',
  message: 'Nothing imports an entry point.'
}

/** Each folder may import only those before it: protocol, scheduler, client, node, then the entry points. */
function layer(files, above, ...more) {
  const order = above.map(name => ({ regex: `^(\\.\\./)+${name}/`, message: `${files} may not import src/${name}.` }))
  return { files: [files], rules: { 'no-restricted-imports': ['error', { patterns: [...order, ...more] }] } }
}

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
  layer('src/**', [], LIBP2P),
  layer('src/protocol/**', ['scheduler', 'client', 'node'], ENTRY_POINTS, LIBP2P),
  layer('src/mesh/**', ['scheduler', 'client', 'node'], ENTRY_POINTS),
  layer('src/scheduler/**', ['client', 'node', 'mesh', 'machine'], ENTRY_POINTS, {
    regex: '^[^.]',
    message: 'The scheduler is pure.'
  }),
  layer('src/client/**', ['node'], ENTRY_POINTS, LIBP2P),
  layer('src/node/**', [], ENTRY_POINTS, LIBP2P),
  {
    files: ['src/scheduler/**'],
    rules: {
      'no-restricted-globals': ['error', 'Date', 'performance', 'process', 'setTimeout', 'setInterval', 'setImmediate'],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random' }]
    }
  }
)
