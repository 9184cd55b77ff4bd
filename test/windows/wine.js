// Wine stands in for Windows. Each machine has a drive C: of its own, and no drive for this machine's files.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { ROOT, until, writeFiles } from '../harness/processes.js'

export const CACHE = join(ROOT, 'node_modules', '.cache', 'wine')
export const NODE_DIR = join(CACHE, 'node')
export const TEMPLATE = join(CACHE, 'prefix')

const NODE = 'N:\\node.exe'
const CLI = 'C:\\lab\\node_modules\\burla-node\\dist\\cli.js'
const RUN_MS = 60_000

/** With Mono and Gecko off, Wine downloads nothing. */
export const wineEnvironment = prefix => ({
  PATH: process.env.PATH,
  HOME: prefix,
  LANG: 'C.UTF-8',
  WINEPREFIX: prefix,
  WINEDEBUG: '-all',
  WINEDLLOVERRIDES: 'mscoree,mshtml,winemenubuilder.exe='
})

export class WindowsMachine {
  prefix = fs.mkdtempSync(join(tmpdir(), 'burla-wine-'))
  #serial = 0

  constructor() {
    const { prefix } = this
    for (const name of ['system.reg', 'user.reg', 'userdef.reg', '.update-timestamp'])
      fs.copyFileSync(join(TEMPLATE, name), join(prefix, name))
    for (const dir of ['dosdevices', 'drive_c/temp']) fs.mkdirSync(join(prefix, dir), { recursive: true })
    fs.symlinkSync(join(TEMPLATE, 'drive_c', 'windows'), this.onDisk('C:\\windows'))
    fs.symlinkSync(this.onDisk('C:\\'), join(prefix, 'dosdevices', 'c:'))
    fs.symlinkSync(NODE_DIR, join(prefix, 'dosdevices', 'n:'))
    // Wine links a user's Desktop and Documents to this machine's.
    const filter = (from, to) => !(fs.lstatSync(from).isSymbolicLink() && fs.mkdirSync(to, { recursive: true }))
    fs.cpSync(join(TEMPLATE, 'drive_c', 'users'), this.onDisk('C:\\users'), { recursive: true, filter })
    const installed = dirname(dirname(this.onDisk(CLI)))
    for (const name of ['dist', 'package.json']) fs.cpSync(join(ROOT, name), join(installed, name), { recursive: true })
    // It would otherwise stop between two commands, and each would wait for Windows to boot.
    this.#server('--persistent')
  }

  /** Where this machine has a path on C:. */
  onDisk(path) {
    return join(this.prefix, 'drive_c', path.slice('C:'.length).replaceAll('\\', '/'))
  }

  /** A user's folder, from which burla-node can be imported. */
  project(files) {
    const dir = this.onDisk(`C:\\lab\\my project ${this.#serial++}`)
    fs.mkdirSync(dir)
    writeFiles(dir, files)
    return dir
  }

  /** Node under Wine cannot use Linux's pipes, so its streams are files. */
  start(command, { cwd = this.onDisk('C:\\lab'), env, input = '' } = {}) {
    const files = ['in', 'out', 'err'].map(name => join(this.prefix, `${name}-${this.#serial++}`))
    fs.writeFileSync(files[0], input)
    const stdio = files.map((file, at) => fs.openSync(file, at === 0 ? 'r' : 'a'))
    const own = { BURLA_HOME: 'C:\\client home', BURLA_MDNS: 'off', WINEPATH: 'N:\\' }
    const child = spawn('wine', command, { cwd, stdio, env: { ...wineEnvironment(this.prefix), ...own, ...env } })
    for (const descriptor of stdio) fs.closeSync(descriptor)
    const printed = () => ({ stdout: fs.readFileSync(files[1], 'utf8'), stderr: fs.readFileSync(files[2], 'utf8') })
    return { child, printed, ended: once(child, 'exit').then(([code]) => ({ code, ...printed() })) }
  }

  async run(command, options) {
    const { child, ended } = this.start(command, options)
    const timer = setTimeout(() => child.kill('SIGKILL'), RUN_MS)
    return ended.finally(() => clearTimeout(timer))
  }

  node(args, options) {
    return this.run([NODE, ...args], options)
  }

  cli(args, options) {
    return this.node([CLI, ...args], options)
  }

  /** Starts its node, and resolves to a token for that node's mesh. */
  async join(name) {
    const flags = ['--name', name, '--cpus', '2', '--ram', '4', '--host', '127.0.0.1', '--port', '0', '--json']
    const env = { BURLA_HOME: 'C:\\node home' }
    const { child, printed } = this.start([NODE, CLI, 'join', ...flags], { env })
    await until(() => {
      const { stdout, stderr } = printed()
      if (child.exitCode !== null) throw new Error(`the daemon has ended: ${stderr}`)
      return stdout.includes('"ready"')
    })
    return /burla\d_[\w-]+/.exec((await this.cli(['invite'], { env })).stdout)[0]
  }

  /** Ends every program of this machine, as a power cut would. */
  reboot() {
    this.#powerOff()
    this.#server('--persistent')
  }

  /** Wine then runs what is in the Startup folder. */
  async logIn() {
    await this.run(['wineboot'], { env: { BURLA_HOME: undefined } })
  }

  remove() {
    this.#powerOff()
    fs.rmSync(this.prefix, { recursive: true, force: true })
  }

  #powerOff() {
    this.#server('--kill')
    this.#server('--wait')
  }

  #server(flag) {
    spawnSync('wineserver', [flag], { env: wineEnvironment(this.prefix), stdio: 'ignore' })
  }
}
