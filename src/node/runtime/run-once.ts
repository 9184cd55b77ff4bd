import type { ContainerCreateOptions } from 'dockerode'
import { debugFor } from '../../base/debug.js'
import { type Engine, engineMessage } from '../../machine/docker-engine.js'

const debug = debugFor('node')

const ANSWER_MS = 60_000

/** Runs a short program. Resolves to what it printed, or to why its container did not start. */
export async function runOnce(engine: Engine, options: ContainerCreateOptions): Promise<string> {
  const abortSignal = AbortSignal.timeout(ANSWER_MS)
  const HostConfig = { ...options.HostConfig, LogConfig: { Type: 'json-file', Config: {} } }
  const container = await engine.docker.createContainer({ ...options, HostConfig, Tty: true, abortSignal })
  try {
    await container.start({ abortSignal })
    await container.wait({ abortSignal })
    const printed: unknown = await container.logs({ stdout: true, stderr: true, abortSignal })
    // dockerode parses whatever happens to be JSON.
    return Buffer.isBuffer(printed) ? printed.toString() : JSON.stringify(printed)
  } catch (error) {
    return abortSignal.aborted ? `its container has not ended in ${ANSWER_MS / 1000} s` : engineMessage(error)
  } finally {
    await container.remove({ force: true, v: true }).catch(debug.swallow('cannot remove container %s', container.id))
  }
}
