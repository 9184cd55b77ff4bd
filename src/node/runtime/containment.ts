// What every container of ours gets from the node, and what it does not.
import { chmodSync, copyFileSync, cpSync, mkdtempSync, readdirSync, writeFileSync } from 'node:fs'
import { basename, join, normalize } from 'node:path'
import type { ContainerCreateOptions, MountSettings } from 'dockerode'
import { ownLibrariesOfNode } from '../../machine/platform/libraries.js'
import { PYTHON_DIR } from './python-program.js'

export const KIT_DIR = '/.burla/kit'
export const PACKAGES_DIR = '/.burla/packages'
export const BROUGHT_NODE = '/.burla/bin/node'
const BROUGHT_LIBRARIES_DIR = '/.burla/lib'
/** Holds the peer id of the daemon that made the container. */
export const OWNER_LABEL = 'burla-node.daemon'

const KIT_FILES = ['launcher.js', 'worker.js', 'overrun-thread.js']

/** Our programs, in a folder that the image's user can read, whoever that is. Its parent keeps others on this machine out. */
export function makeKit(scratchRoot: string, withPython = false): string {
  const dir = mkdtempSync(join(scratchRoot, 'kit-'))
  for (const name of KIT_FILES) copyFileSync(join(import.meta.dirname, name), join(dir, name))
  writeFileSync(join(dir, 'package.json'), '{ "type": "commonjs" }')
  if (withPython) cpSync(join(import.meta.dirname, PYTHON_DIR), join(dir, PYTHON_DIR), { recursive: true })
  for (const entry of readdirSync(dir, { recursive: true, withFileTypes: true }))
    chmodSync(join(entry.parentPath, entry.name), entry.isDirectory() ? 0o755 : 0o644)
  chmodSync(dir, 0o755)
  return dir
}

export function readOnly(source: string, target: string): MountSettings {
  return { Type: 'bind', Source: source, Target: target, ReadOnly: true }
}

function broughtNode(): MountSettings[] {
  const libraries = ownLibrariesOfNode().map(path =>
    readOnly(normalize(path), `${BROUGHT_LIBRARIES_DIR}/${basename(path)}`)
  )
  return [readOnly(process.execPath, BROUGHT_NODE), ...libraries]
}

export function confined(image: string, daemon: string): ContainerCreateOptions {
  return {
    Image: image,
    Labels: { [OWNER_LABEL]: daemon },
    Healthcheck: { Test: ['NONE'] },
    HostConfig: { CapDrop: ['ALL'], SecurityOpt: ['no-new-privileges'], OomScoreAdj: 1000, Init: true }
  }
}

/** Runs the launcher with `node`, which is the image's or `BROUGHT_NODE`. */
export function launcherIn(image: string, node: string, kit: string, daemon: string): ContainerCreateOptions {
  const options = confined(image, daemon)
  const Mounts = [readOnly(kit, KIT_DIR), ...(node === BROUGHT_NODE ? broughtNode() : [])]
  return {
    ...options,
    Entrypoint: [node, `${KIT_DIR}/launcher.js`],
    Cmd: [],
    HostConfig: { ...options.HostConfig, Mounts }
  }
}
