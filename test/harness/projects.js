import { spawnSync } from 'node:child_process'
import { chmodSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join, relative } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { BlindMesh, PACKAGES } from './hosts.js'
import { writeFiles } from './processes.js'

export const hasBubblewrap = spawnSync('bwrap', ['--dev-bind', '/', '/', 'true']).status === 0

const PREAMBLE = [
  "import { remoteParallelMap, remoteParallelStream, remoteFunction, remoteClass, currentCall, Job, shared, volume } from 'burla-node'",
  "import assert from 'node:assert/strict'",
  "import { execFileSync, execSync } from 'node:child_process'",
  "import fs from 'node:fs'",
  "import path from 'node:path'",
  `import { Board } from ${JSON.stringify(new URL('mesh.js', import.meta.url).href)}`
].join('; ')

/** A user's folder, which no node of a `BlindMesh` can see. */
export class Project {
  constructor(mesh, files = {}) {
    this.mesh = mesh
    this.dir = mesh.project(files)
    symlinkSync(join(PACKAGES, 'node_modules', 'sharp'), join(this.dir, 'node_modules', 'sharp'))
  }

  /** The script is a dot file, so that it is none of the folder's files. */
  start(source, options) {
    const board = this.mesh.board()
    writeFiles(this.dir, {
      '.main.mjs': `${PREAMBLE}; const board = new Board(${JSON.stringify(board.dir)})\n${source}`
    })
    return Object.assign(this.mesh.run([process.execPath, '.main.mjs'], { cwd: this.dir, ...options }), { board })
  }

  /** Resolves to its stderr, once it has ended well. */
  async run(source, options) {
    const script = this.start(source, options)
    await script.output()
    return script.stderr
  }

  cli(args, input) {
    return this.mesh.run([process.execPath, CLI, ...args], { cwd: this.dir, input }).ended
  }

  /** The text of each file, by its path. */
  files() {
    const walk = dir =>
      readdirSync(dir, { withFileTypes: true }).flatMap(entry => {
        if (['node_modules', '.main.mjs'].includes(entry.name) || entry.isSymbolicLink()) return []
        const path = join(dir, entry.name)
        return entry.isDirectory() ? walk(path) : [[relative(this.dir, path), readFileSync(path, 'utf8')]]
      })
    return Object.fromEntries(walk(this.dir))
  }
}

/** Its nodes cannot mount. A `bwrap` that fails stands in for a system that restricts namespaces. */
export class MountlessMesh extends BlindMesh {
  add(node = {}) {
    const bin = join(this.dir, 'bin')
    writeFiles(bin, { bwrap: '#!/bin/sh\nexit 1\n' })
    chmodSync(join(bin, 'bwrap'), 0o755)
    return super.add({ ...node, env: { ...node.env, PATH: `${bin}:${process.env.PATH}` } })
  }
}

/** One mesh of that class for all tests of a suite. The returned function makes a project that uses it. */
export function projectsOn(Mesh, ...nodes) {
  const make = files => new Project(make.mesh, files)
  before(async () => (make.mesh = await Mesh.start(...nodes)))
  after(() => make.mesh?.stop())
  return make
}
