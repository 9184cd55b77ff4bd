// Each way in which a client and a node can meet when at least one of them is on Windows.
import assert from 'node:assert/strict'
import { writeFiles } from '../harness/processes.js'
import { CLI } from '../../scripts/local-mesh.js'
import { TestMesh } from '../harness/mesh.js'
import { WindowsMachine } from './wine.js'

const PREAMBLE = [
  "import { remoteParallelMap, remoteFunction, Job, shared, volume } from 'burla-node'",
  "import assert from 'node:assert/strict'",
  "import { execFileSync, spawn } from 'node:child_process'",
  "import fs from 'node:fs'",
  "import path from 'node:path'"
].join('; ')

export const packageAt = (dir, version, dependencies, source) => ({
  [`${dir}/package.json`]: { name: dir.split('node_modules/').at(-1), version, dependencies },
  [`${dir}/index.js`]: source
})

export function succeeded({ code, stdout, stderr }) {
  assert.equal(code, 0, `${stderr}\n${stdout}`)
  return stdout
}

/** A user's folder on a client. */
class Project {
  constructor(dir, { node, cli }) {
    Object.assign(this, { dir, node, cli })
  }

  /** The script is a dot file, so that it is none of the folder's files. */
  async run(source, env) {
    writeFiles(this.dir, { '.main.mjs': `${PREAMBLE}\n${source}` })
    const ended = await this.node(['.main.mjs'], { env })
    succeeded(ended)
    return ended
  }
}

/** Each of its functions makes a project whose jobs go that way. */
export class Lab {
  async start() {
    this.linux = await TestMesh.start({ name: 'linux', cpus: 2 })
    this.workstation = new WindowsMachine()
    this.laptop = new WindowsMachine()
    this.windowsToken = await this.workstation.join('windows')
  }

  /** It keeps its mesh, and gets another port. */
  async restartWorkstation() {
    this.workstation.reboot()
    this.windowsToken = await this.workstation.join('windows')
  }

  async stop() {
    this.workstation?.remove()
    this.laptop?.remove()
    await this.linux?.stop()
  }

  linuxToLinux = files => this.#onLinux(files, this.linux.token)
  linuxToWindows = files => this.#onLinux(files, this.windowsToken)
  windowsToLinux = files => this.#onWindows(files, this.linux.token)
  windowsToWindows = files => this.#onWindows(files, this.windowsToken)
  windowsAlone = files => this.#onWindows(files, undefined)

  #onLinux(files = {}, BURLA_API_KEY) {
    const cwd = this.linux.project(files)
    const node = (args, { env, input } = {}) =>
      this.linux.run([process.execPath, ...args], { cwd, input, env: { BURLA_API_KEY, ...env } }).ended
    return new Project(cwd, { node, cli: (args, options) => node([CLI, ...args], options) })
  }

  #onWindows(files = {}, BURLA_API_KEY) {
    const cwd = this.laptop.project(files)
    const inProject = ({ env, input } = {}) => ({ cwd, input, env: { BURLA_API_KEY, ...env } })
    return new Project(cwd, {
      node: (args, options) => this.laptop.node(args, inProject(options)),
      cli: (args, options) => this.laptop.cli(args, inProject(options))
    })
  }
}

/** One for all tests of a suite. */
export function sharedLab() {
  const lab = new Lab()
  before(() => lab.start())
  after(() => lab.stop())
  return lab
}
