// The packages that a function has asked for by name, in place of its script's.
import { readFileSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { entriesOf, Gathering } from '../../owner/python/files.js'
import { platformTag } from '../../protocol/code/platform.js'
import { messageOf } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import type { Install } from '../../protocol/messages/environment.js'
import type { Layout } from '../../volumes/environments/layouts.js'
import type { Snapshot } from '../../volumes/project/snapshot.js'
import { type Installations, installs } from './installations.js'
import { installInVenv, makeVenv } from './installer.js'
import { Folder } from './parts.js'
import type { FetchProgress } from './progress.js'

const GROUP = `${Folder.resolved}:own`
/** Where a path is too long for `#!`, installers have a shell start Python on the next two lines. */
const PYTHON_SHEBANG = /^#!(.*python.*|\/bin\/sh\n'''exec'.*\n' ''')\n/

export interface OwnPackages {
  steps: Install[]
  /** `env` is what it needs in order to start. */
  python: { command: string; version: string; env: Record<string, string> }
  installations: Installations
  progress: FetchProgress
  signal: AbortSignal
}

/** A script names the Python of the folder that it was installed in, which is about to go. */
function makeMovable(script: string): void {
  const text = readFileSync(script, 'latin1')
  if (PYTHON_SHEBANG.test(text))
    writeFileSync(script, text.replace(PYTHON_SHEBANG, '#!/usr/bin/env python3\n'), 'latin1')
}

async function addTree(files: Gathering, root: string, dir = root): Promise<void> {
  for (const entry of entriesOf(dir)) {
    const path = join(dir, entry.name)
    if (!entry.isDirectory()) files.addFile(path, undefined, relative(root, path))
    else if (entry.name !== '__pycache__') await addTree(files, root, path)
  }
  await yieldIfBusy()
}

/** In a virtual environment, so that each step sees what the earlier ones have installed. */
async function installSteps(dir: string, { steps, python, signal }: OwnPackages): Promise<Gathering> {
  const venv = await makeVenv(python.command, dir, python.env, signal)
  const itsOwn = new Set(entriesOf(venv.bin).map(({ name }) => name))
  for (const step of steps)
    await installInVenv(python.command, venv, { ...step, env: [...Object.entries(python.env), ...step.env] }, signal)
  const files = new Gathering()
  await addTree(files, venv.site)
  for (const { name } of entriesOf(venv.bin).filter(entry => entry.isFile() && !itsOwn.has(entry.name))) {
    makeMovable(join(venv.bin, name))
    files.addFile(join(venv.bin, name), undefined, `bin/${name}`)
  }
  return files
}

/** Puts them in the layout, once they are installed on this node. */
export async function layOwnPackages(layout: Layout, own: OwnPackages): Promise<void> {
  const { steps, python, installations, progress } = own
  const key = contentHash(JSON.stringify([steps, python.version, platformTag()]))
  if (steps.length === 0 || (await layout.intactListingOf(GROUP)) === key) return
  // One that waits for its turn may be for the very packages that are being installed.
  const install = async (): Promise<Snapshot> =>
    (await installations.find(key)) ?? installations.make(key, dir => installSteps(dir, own))
  try {
    const { files } =
      (await installations.find(key)) ??
      (await progress.during('the packages of the image', 'registry', () => installs.run(install)))
    const placed = [...files.values()].map(({ path, file }) => [`${Folder.resolved}/${path}`, file] as const)
    await layout.lay(GROUP, new Map(placed), key, key)
  } catch (cause) {
    throw new Error(`the packages of the image cannot be installed: ${messageOf(cause)}`, { cause })
  }
}
