// The containers that a node runs for itself.
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readdirSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { type Engine, engineMessage } from '../../machine/docker-engine.js'
import { confined, readOnly } from '../runtime/containment.js'
import { runOnce } from '../runtime/run-once.js'
import { ensureRemoverImage } from './base-image.js'

const FOLDER = '/.burla/folder'

/** Removes what is in `dir`, whoever owns it. `mounted` only have to be mountable. Resolves to what it printed. */
export async function emptyFolder(
  engine: Engine,
  daemon: string,
  dir: string,
  mounted: string[] = []
): Promise<string> {
  const remover = await ensureRemoverImage(engine)
  const options = confined(remover.image, daemon)
  return runOnce(engine, {
    ...options,
    Entrypoint: [remover.rm, '-rf'],
    Cmd: readdirSync(dir).map(name => `${FOLDER}/${name}`),
    HostConfig: {
      ...options.HostConfig,
      Mounts: [
        { Type: 'bind', Source: dir, Target: FOLDER },
        ...mounted.map((path, at) => readOnly(path, `/.burla/mounted-${at}`))
      ],
      CapAdd: ['DAC_OVERRIDE', 'FOWNER']
    }
  })
}

/**
 * Throws unless a container starts as a worker's does, and works on this machine's files: it has to remove one. An engine
 * that is confined, or in a virtual machine, may mount another folder of the same name.
 */
export async function tryContainer(engine: Engine, daemon: string, scratchRoot: string, home: string): Promise<void> {
  const dir = mkdtempSync(join(scratchRoot, 'trial-'))
  const folder = join(dir, 'folder')
  try {
    // The engine may map root to another user.
    mkdirSync(folder)
    chmodSync(folder, 0o777)
    writeFileSync(join(folder, 'file'), '')
    const printed = await emptyFolder(engine, daemon, folder, [process.execPath, home].filter(existsSync))
    if (readdirSync(folder).length > 0) throw new Error(printed.trim() || "it does not get this machine's folders")
  } catch (cause) {
    throw new Error(`a trial container fails: ${engineMessage(cause)}`, { cause })
  } finally {
    await rm(dir, { recursive: true, force: true })
  }
}
