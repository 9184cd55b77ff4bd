import { ProtocolError } from '../protocol/errors.js'
import { contentHash } from '../protocol/hash.js'
import type { Cache } from '../protocol/home/cache.js'
import { WORKER_OVERHEAD_MB } from '../protocol/limits.js'
import type { BlobRef } from '../protocol/messages/lease.js'
import type { NodeEffect } from '../scheduler/node/state.js'
import type { BlobFetcher } from './packages/blob-fetcher.js'
import { Layout } from './packages/layout.js'
import { jobEnvironment } from './runtime/environment.js'
import type { PoolSetup } from './runtime/pool.js'

export type Prepare = Extract<NodeEffect, { type: 'prepare' }>

export interface SetupParts {
  nodeName: string
  cache: Cache
  fetcher: BlobFetcher
}

/** Gets a job's code and packages onto this node. They stay in the cache at least until `signal` is aborted. */
export async function setUpJob(
  { jobId, owner, needs, spec, inlineCode }: Prepare,
  { nodeName, cache, fetcher }: SetupParts,
  signal: AbortSignal
): Promise<PoolSetup> {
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

  if (!inlineCode) await fetch(spec.code)
  else if (contentHash(inlineCode) !== spec.code.hash) throw new ProtocolError('the code does not match its hash')
  const layout = spec.manifest && new Layout(spec.manifest, cache)
  if (layout) keep(layout.name)
  if (layout && !cache.hasFolder(layout.name)) await layout.build(fetch, signal)
  if (unpins.length > 0) cache.trim()

  const { atStart, atLoad } = jobEnvironment(spec, needs)
  const ramMb = needs.ramMb || undefined
  const code = inlineCode ? { payload: inlineCode } : { codeFile: cache.pathOf(spec.code.hash) }
  return {
    load: {
      type: 'load',
      jobId,
      node: nodeName,
      env: atLoad,
      packageDirs: layout?.packageDirs() ?? [],
      ramLimitMb: ramMb && ramMb + WORKER_OVERHEAD_MB,
      ...code
    },
    env: atStart,
    tag: { owner, setup: contentHash(JSON.stringify([atStart, atLoad, layout?.name, ramMb])) },
    ramMb,
    timeoutMs: spec.timeoutMs
  }
}
