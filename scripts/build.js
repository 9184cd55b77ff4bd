// Bundles each entry point with all that it imports: one file loads three times faster than libp2p's thousands,
// and users install nothing else.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { build } from 'esbuild'
import { COMMONJS_GUARD, MODULE_GUARD, withUnprintedLines } from './bundle-guards.js'
import { libp2pPatches } from './libp2p-patches.js'
import { noticesOf } from './notices.js'

const root = join(import.meta.dirname, '..')
const dist = join(root, 'dist')
const require = createRequire(import.meta.url)
const readJson = path => JSON.parse(readFileSync(path, 'utf8'))

/** We neither build images nor reach engines by SSH. Those parts of dockerode are 2 MB, with an addon. */
const dockerodeForLocalEngines = {
  name: 'dockerode-for-local-engines',
  setup(bundler) {
    bundler.onResolve(
      { filter: /^(\.\/(session|buildkit|ssh)|tar-fs|@balena\/dockerignore)$/ },
      ({ importer, path }) => (/docker(ode|-modem)/.test(importer) ? { path, namespace: 'left-out' } : undefined)
    )
    bundler.onLoad({ filter: /./, namespace: 'left-out' }, () => ({ contents: '' }))
  }
}

/** CommonJS, so that `require()` and `import` share one copy of the library and of its error classes. */
async function bundle() {
  const { metafile } = await build({
    absWorkingDir: root,
    entryPoints: {
      index: 'src/index.ts',
      'network-thread.bundle': 'src/network-thread.ts',
      'cli.bundle': 'src/cli/main.ts',
      'python-bridge.bundle': 'src/python-bridge.ts',
      worker: 'src/worker/main.ts',
      'deploy-file': 'src/cli/deploy/deploy-file.ts',
      map: 'src/cli/map/run.ts',
      'typescript-hook': 'src/cli/typescript-hook.ts',
      'login-keeper': 'src/cli/login-keeper.ts',
      launcher: 'src/worker/launcher.ts',
      'overrun-thread': 'src/worker/overrun-thread.ts'
    },
    outdir: dist,
    bundle: true,
    platform: 'node',
    target: 'node20.19',
    format: 'cjs',
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    legalComments: 'none',
    metafile: true,
    plugins: [libp2pPatches, dockerodeForLocalEngines],
    // cbor-x's entry for Node looks for an optional native addon.
    // jsonc-parser's loads its parts in a way that cannot be bundled.
    alias: {
      'cbor-x': './node_modules/cbor-x/index.js',
      'jsonc-parser': './node_modules/jsonc-parser/lib/esm/main.js'
    },
    banner: { js: '"use strict";' },
    define: {
      BURLA_VERSION: JSON.stringify(readJson(join(root, 'package.json')).version),
      'import.meta.dirname': '__dirname',
      'import.meta.filename': '__filename'
    },
    logLevel: 'warning'
  })
  // Node cannot tell the names that a minified bundle exports.
  writeFileSync(
    join(dist, 'typescript-hook.mjs'),
    "import hooks from './typescript-hook.js'\nexport const { resolve, load } = hooks\n"
  )
  writeFileSync(join(dist, 'package.json'), '{ "type": "commonjs" }\n')
  return Object.keys(metafile.inputs)
}

/** The user's code runs beside these two bundles, so its uncaught errors may come through them. */
function guardBundles() {
  const rewrite = (name, change) => writeFileSync(join(dist, name), change(readFileSync(join(dist, name), 'utf8')))
  rewrite('index.js', source => withUnprintedLines(source.replace('\n', () => `${COMMONJS_GUARD}\n`)))
  rewrite('worker.js', withUnprintedLines)
}

async function bundlePage() {
  const { metafile } = await build({
    absWorkingDir: root,
    entryPoints: ['main.tsx', 'page.css'].map(name => ({ in: `src/cli/dashboard/page/${name}`, out: 'page' })),
    outdir: join(dist, 'dashboard'),
    bundle: true,
    minify: true,
    metafile: true
  })
  return Object.keys(metafile.inputs)
}

async function writeQuickStart(name, firstLine = '') {
  const file = `${name}.bundle.js`
  const hash = createHash('sha256')
    .update(readFileSync(join(dist, file)))
    .digest('hex')
    .slice(0, 32)
  await build({
    entryPoints: [join(root, 'src', 'quick-start.ts')],
    outfile: join(dist, `${name}.js`),
    bundle: true,
    platform: 'node',
    format: 'cjs',
    banner: { js: firstLine },
    define: { BUNDLE: JSON.stringify({ file, hash }), 'import.meta.dirname': '__dirname' }
  })
}

function writeModuleEntry() {
  const names = Object.keys(require(join(dist, 'index.js')))
  writeFileSync(
    join(dist, 'index.mjs'),
    // An `import` of it would have Node scan the whole bundle for exports, which takes longer than running it.
    `import { createRequire } from 'node:module'\n${MODULE_GUARD}\nexport const { ${names.join(', ')} } = createRequire(import.meta.url)('./index.js')\n`
  )
  writeFileSync(join(dist, 'index.d.mts'), "export * from './types/index.js'\n")
}

/** Keeps only the declarations that the public ones refer to. */
function writeTypes() {
  const types = join(dist, 'types')
  execFileSync(
    process.execPath,
    [require.resolve('typescript/bin/tsc'), '--declaration', '--emitDeclarationOnly', '--noCheck', '--outDir', types],
    { cwd: root, stdio: 'inherit' }
  )
  const reached = new Set([join(types, 'index.d.ts')])
  for (const file of reached) {
    for (const [, path] of readFileSync(file, 'utf8').matchAll(/from '(\.[^']+)\.js'/g))
      reached.add(join(file, '..', `${path}.d.ts`))
  }
  for (const path of readdirSync(types, { recursive: true }).map(name => join(types, name))) {
    if (![...reached].some(file => file.startsWith(path))) rmSync(path, { recursive: true, force: true })
  }
}

/** The Python package states its version itself, since it runs in places that have no package.json. */
function checkPythonVersion() {
  const file = join('python', 'src', 'burla_node', '__init__.py')
  const line = `__version__ = "${readJson(join(root, 'package.json')).version}"`
  if (!readFileSync(join(root, file), 'utf8').includes(line))
    throw new Error(`${file} has another version than package.json. Write there: ${line}`)
}

checkPythonVersion()
rmSync(dist, { recursive: true, force: true })
const bundled = [...(await bundle()), ...(await bundlePage())]
writeFileSync(join(dist, 'THIRD-PARTY-NOTICES.txt'), noticesOf(root, bundled))
guardBundles()
await writeQuickStart('network-thread')
await writeQuickStart('python-bridge')
await writeQuickStart('cli', '#!/usr/bin/env node')
chmodSync(join(dist, 'cli.js'), 0o755)
// Python workers run the node's own copy of the package, so that nothing has to be installed for them.
cpSync(join(root, 'python', 'src'), join(dist, 'python'), {
  recursive: true,
  filter: path => !path.endsWith('__pycache__')
})
writeModuleEntry()
writeTypes()
