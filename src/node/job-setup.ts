import { createReadStream, readFileSync } from 'node:fs'
import type { Cache } from '../machine/home/cache.js'
import { thisPlatform } from '../protocol/code/platform.js'
import { ProtocolError } from '../protocol/errors.js'
import { contentHash } from '../protocol/hash.js'
import { MIB, WORKER_OVERHEAD_MB } from '../protocol/limits.js'
import type { BlobRef, Fetching, Log } from '../protocol/messages/lease.js'
import type { Load } from '../protocol/messages/worker.js'
import type { NodeEffect } from '../scheduler/node/state.js'
import type { JobOnNode } from '../volumes/node-volumes.js'
import { setUpFiles } from './job-files.js'
import type { BlobFetcher } from './packages/blob-fetcher.js'
import { openToAll } from './packages/folders.js'
import { PackageTree } from './packages/package-tree.js'
import { setUpPython } from './python/setup.js'
import type { EquipmentWatch } from './resources/equipment.js'
import { PACKAGES_DIR } from './runtime/containment.js'
import { gpuEnvironment, jobEnvironment } from './runtime/environment.js'
import type { OwnerServices } from './services.js'
import type { GroupSetup } from './slots/worker-group.js'

export type Prepare = Extract<NodeEffect, { type: 'prepare' }>

export interface SetupParts {
  nodeName: string
  isEmbedded: boolean
  cache: Cache
  fetcher: BlobFetcher
  equipment: EquipmentWatch
  services: OwnerServices
  leaseOf: JobOnNode['leaseOf']
  scratchRoot: () => string
}

/** Gets a job's image, code and packages onto this node. They stay in the cache at least until `signal` is aborted. */
export async function setUpJob(
  { jobId, owner, needs, spec, inlineCode }: Prepare,
  { nodeName, isEmbedded, cache, fetcher, equipment, services, leaseOf, scratchRoot }: SetupParts,
  signal: AbortSignal,
  { onNews, onUnable }: { onNews: (news: Fetching | Log) => void; onUnable: (reason: string) => void }
): Promise<GroupSetup> {
  const unpins: (() => void)[] = []
  signal.addEventListener('abort', () => {
    for (const unpin of unpins) unpin()
    if (unpins.length > 0) cache.trim()
  })
  const keep = (name: string): void => {
    signal.throwIfAborted()
    unpins.push(cache.pin(name))
  }
  const fetch = (blob: BlobRef): Promise<void> => {
    keep(blob.hash)
    return fetcher.ensure(blob, owner, signal)
  }

  if (needs.gpu) await equipment.refresh({ gpu: needs.gpu })
  const container = await equipment.docker.prepare({ image: spec.image, owner, needs }, signal, onNews)
  if (!inlineCode) await fetch(spec.code)
  else if (contentHash(inlineCode) !== spec.code.hash) throw new ProtocolError('the code does not match its hash')
  const python = needs.python
    ? await setUpPython(
        { version: needs.python, spec, container, isEmbedded, signal, onNews, onUnable },
        { cache, pythons: equipment.pythons, volumes: services.volumes, scratchRoot }
      )
    : undefined
  const program = python?.program
  const platform = container?.node.platform ?? thisPlatform()
  const tree = python
    ? python.packed
    : spec.manifest && new PackageTree(spec.manifest, cache, platform, equipment.docker.runtimes.includes('process'))
  if (tree) keep(tree.name)
  if (tree && !cache.hasFolder(tree.name)) await tree.build(fetch, signal)
  if (container && tree) await openToAll(cache.pathOf(tree.name))
  if (unpins.length > 0) cache.trim()

  const isPool = spec.pool !== undefined
  const notify = (text: string): void =>
    onNews({ type: 'log', stream: 'stderr', payload: Buffer.from(`burla-node: ${text}\n`) })
  const { volumes } = services
  const own = [process.execPath, import.meta.dirname, cache.pathOf(spec.code.hash), scratchRoot(), ...volumes.ownDirs]
  const files = await setUpFiles(
    { jobId, owner, signal, inContainer: container !== undefined, isPool, leaseOf, scratchRoot, notify },
    spec,
    { nodeName, volumes, own: program ? [...own, program.command] : own }
  )

  const { atStart, atLoad } = jobEnvironment(spec, needs, container !== undefined)
  const ramMb = needs.ramMb || undefined
  const codeFile = cache.pathOf(spec.code.hash)
  const code = (): Pick<Load, 'payload' | 'codeFile'> =>
    inlineCode ? { payload: inlineCode } : container ? { payload: readFileSync(codeFile) } : { codeFile }
  const env = (gpus: number[]): Record<string, string> => {
    // A container has only its own devices, which it numbers from 0.
    if (gpus.length > 0) return { ...atLoad, ...gpuEnvironment(container ? [...gpus.keys()] : gpus) }
    return equipment.gpus.list.length > 0 ? { CUDA_VISIBLE_DEVICES: '', ...atLoad } : atLoad
  }
  let fetching: Promise<void> | undefined
  // The package tree may have outlasted the archives that it was made from.
  const fetchPackages = (): Promise<void> =>
    (fetching ??= (async () => {
      const archives = spec.manifest?.packages.map(one => one.archive) ?? []
      for (const { hash } of archives) keep(hash)
      await fetcher.ensureAll(archives, owner, signal)
    })())
  // A pool may borrow any amount in its life, so each blob is kept only while it is read.
  async function* borrow(blob: BlobRef, wantsPath: boolean): AsyncGenerator<Uint8Array | string> {
    const unpin = cache.pin(blob.hash)
    try {
      await fetcher.ensure(blob, owner, signal)
      const path = cache.pathOf(blob.hash)
      if (wantsPath) yield path
      else yield* createReadStream(path, { highWaterMark: 4 * MIB }) as AsyncIterable<Buffer>
    } finally {
      unpin()
      cache.trim()
    }
  }
  const concurrent = spec.concurrency !== undefined
  // Packages stay loaded in a worker that is used again, with what they have made of `process.argv`.
  const argv = spec.script?.argv
  const setup = [atStart, atLoad, argv, tree?.name, ramMb, concurrent, container?.imageId, container?.cpus, program]
  return {
    jobId,
    nodeName,
    kind: {
      tag: { owner, setup: contentHash(JSON.stringify(setup)) },
      env: { ...atStart, ...python?.envAtStart?.(atStart) },
      ramMb,
      program,
      mounts: python?.mounts,
      container: container && { ...container, packagesDir: tree ? cache.pathOf(tree.name) : python?.layoutDir }
    },
    load: gpus => ({
      type: 'load',
      jobId,
      node: nodeName,
      // A spare worker may be older than the name, which changes when the node meets a namesake.
      env: { BURLA_NODE_NAME: nodeName, ...env(gpus) },
      script: spec.script,
      imports: spec.imports,
      environment: python?.environment,
      packageDirs: tree?.packageDirs(container && PACKAGES_DIR) ?? [],
      ramLimitMb: ramMb && ramMb + WORKER_OVERHEAD_MB,
      concurrent,
      batch: spec.batch,
      detached: spec.detached,
      isClass: spec.pool === 'class',
      ...code()
    }),
    beforeLoad: python?.beforeLoad,
    codeBytes: spec.code.bytes,
    timeoutMs: spec.timeoutMs,
    fetchedAtMs: python?.fetchedAtMs,
    maxCalls: spec.maxCallsPerWorker ?? Infinity,
    nesting: {
      peer: services.peer,
      keepsQueues: services.supervisor !== undefined,
      spec,
      lendsPython: needs.lendsPython,
      fetchPackages,
      borrow
    },
    files,
    keepsWarm: isPool,
    endsWithSlot: isPool || needs.gpu !== undefined
  }
}
