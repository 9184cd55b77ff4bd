// npm run example -- [--local] NAME ARGUMENTS...: installs what that example needs, and runs it.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { LocalMesh } from './local-mesh.js'

const examples = join(import.meta.dirname, '..', 'examples')
const names = readdirSync(examples).filter(name => existsSync(join(examples, name, 'main.ts')))
const [name, ...args] = process.argv.slice(2).filter(arg => arg !== '--local')
if (!names.includes(name)) {
  console.error(
    `Usage: npm run example -- [--local] ${names.join('|')} ...\n--local starts two nodes for this run alone.`
  )
  process.exit(2)
}

const own = existsSync(join(examples, name, 'model')) ? [`examples/${name}/model`] : []
const { status } = spawnSync(process.execPath, [join(import.meta.dirname, 'setup.js'), ...own], { stdio: 'inherit' })
if (status !== 0) process.exit(status ?? 1)

// Ctrl-C reaches the example too, and the nodes are stopped once it has ended.
process.on('SIGINT', () => {})
const mesh = process.argv.includes('--local') ? await LocalMesh.start({ name: 'lab-1' }, { name: 'lab-2' }) : undefined
const example = spawn(
  process.execPath,
  ['--import', import.meta.resolve('tsx'), join(examples, name, 'main.ts'), ...args],
  {
    cwd: process.env.INIT_CWD,
    env: mesh?.clientEnvironment() ?? process.env,
    stdio: 'inherit'
  }
)
process.exitCode = (await once(example, 'exit'))[0] ?? 1
await mesh?.stop()
