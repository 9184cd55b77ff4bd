import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Engine, type EngineTraits } from '../../machine/docker-engine.js'
import { type EngineFault, NoEngineError } from '../../machine/docker-sockets.js'
import { homeDir } from '../../machine/home/home.js'
import { hasNvidiaCard } from '../../machine/platform/hardware.js'
import { tryContainer } from '../../node/docker/chores.js'
import { messageOf } from '../../protocol/errors.js'
import { type Finding, finding } from './finding.js'

const CANNOT = 'Jobs with an image cannot run here'

const REMEDIES: Record<EngineFault, string> = {
  absent:
    'Install or start Docker, or set DOCKER_HOST to its socket. For Podman, run `systemctl --user enable --now podman.socket`.',
  denied: 'Join the docker group (sudo usermod -aG docker $USER) and log in again, or use rootless Docker or Podman.',
  silent: 'Start or restart that engine, or choose another with `docker context use` or DOCKER_HOST.',
  remote: 'Unset DOCKER_HOST, or set it to a unix:// socket. Containers get files and a socket from this machine.',
  context: 'Choose one that `docker context ls` shows, with `docker context use` or DOCKER_CONTEXT.'
}

function remedyForTrial({ isSnap, hasSelinux, isPodman }: EngineTraits): string {
  if (isSnap)
    return 'This is the Docker snap, which refuses no-new-privileges and most mounts. Install Docker from your distribution’s or Docker’s own packages.'
  if (hasSelinux)
    return `SELinux may keep containers from this machine’s files. ${isPodman ? 'Set label = false in containers.conf.' : 'Start the engine without --selinux-enabled.'}`
  return `Check that \`${isPodman ? 'podman' : 'docker'} run --init\` works, and that the engine can mount ${tmpdir()}, ${homeDir()} and ${process.execPath}.`
}

/** What holds for an engine that works. */
function reservations({ isPodman, isRootless, limitsMemory, cpus }: EngineTraits): Finding[] {
  const unlimited = finding(
    'docker',
    'note',
    'This engine cannot limit a container’s CPU or memory, so its calls do not give way to this machine’s own work.',
    isRootless ? 'A rootless engine needs cgroup v2, with the cpu and memory controllers delegated.' : undefined
  )
  const gpuless = finding(
    'docker',
    'note',
    'Podman may ignore a request for GPUs. This node is then left out of jobs with both image and funcGpu.',
    'Use Docker with the NVIDIA Container Toolkit for those.'
  )
  return [...(limitsMemory && cpus ? [] : [unlimited]), ...(isPodman && hasNvidiaCard() ? [gpuless] : [])]
}

async function checkEngine(engine: Engine): Promise<Finding[]> {
  const traits = await engine.traits()
  if (traits.os !== process.platform)
    return [finding('docker', 'note', `${CANNOT}: nodes need Linux for them. Scripts here can send their images.`)]
  const scratch = mkdtempSync(join(tmpdir(), 'burla-doctor-'))
  try {
    await tryContainer(engine, 'doctor', scratch, homeDir())
  } catch (error) {
    return [finding('docker', 'warning', `${CANNOT}: ${messageOf(error)}.`, remedyForTrial(traits))]
  } finally {
    rmSync(scratch, { recursive: true, force: true })
  }
  const works = `${traits.isPodman ? 'Podman' : 'Docker'} works here: a container has run in the engine at ${engine.path}.`
  return [finding('docker', 'ok', works), ...reservations(traits)]
}

export async function checkDocker(): Promise<Finding[]> {
  try {
    const engine = await Engine.connect()
    const passedOver = finding(
      'docker',
      'warning',
      `The Docker context ${engine.remoteContext} is on another machine, so its images are not used.`,
      'Choose a local one with `docker context use`.'
    )
    return [...(await checkEngine(engine)), ...(engine.remoteContext ? [passedOver] : [])]
  } catch (error) {
    const fault = error instanceof NoEngineError ? error.fault : 'silent'
    return [finding('docker', 'note', `${CANNOT}: ${messageOf(error)}.`, REMEDIES[fault])]
  }
}
