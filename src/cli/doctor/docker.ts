import { Engine } from '../../machine/docker-engine.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import { type Finding, finding } from './finding.js'

export async function checkDocker(): Promise<Finding> {
  try {
    await Engine.connect()
    return finding('docker', 'ok', 'Docker works here.')
  } catch (error) {
    const isDenied = error instanceof Error && codeOf(error.cause) === 'EACCES'
    const remedy = isDenied
      ? 'Join the docker group (sudo usermod -aG docker $USER) and log in again, or use rootless Docker.'
      : 'Install or start Docker, or set DOCKER_HOST to its socket.'
    return finding('docker', 'note', `Jobs with an image cannot run here: ${messageOf(error)}.`, remedy)
  }
}
