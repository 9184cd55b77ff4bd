// Between a volume and the files of this machine.
import { chmodSync, mkdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { yieldIfBusy, forEachLimit } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { syncFile } from '../../machine/disk.js'
import { ConfigurationError, FileNotFoundError } from '../../protocol/errors.js'
import type { Version, VolumeFile } from '../../protocol/messages/volume.js'
import { isWithin, parentOf } from '../../protocol/volume-names.js'
import { batchesOf } from '../files/batches.js'
import { type Chunked, chunkFile, type Source } from '../files/chunks.js'
import { draftName, newVolumeFile, type Outgoing } from '../files/copy-in.js'
import { setFileTime } from '../files/times.js'
import type { Tree } from '../files/tree.js'
import { UnfitNames } from '../files/unfit.js'
import { isWritten, type Written } from '../versions.js'
import { Download, type Want } from './download.js'
import { placeReplicas } from './replicas.js'
import type { Loan, VolumeMesh } from './volume-mesh.js'

const debug = debugFor('volume')

export const SYNCS_AT_ONCE = 16
const BATCHES_AT_ONCE = 2
/** More paths than this are looked up with one listing of the folder that has them all. */
const SINGLE_LOOKUPS = 8

export interface Transfer {
  volumes: VolumeMesh
  volume: string
  signal?: AbortSignal
  warn: (text: string) => void
  /** `read` is the pass that hashes a file before it is sent. */
  onProgress?: (step: 'read' | 'moved' | 'reused' | 'files', amount: number) => void
}

/** A committed file, and its path in a tree of this machine. */
export interface Incoming {
  path: string
  file: VolumeFile
}

function sourceOf(tree: Tree, path: string, { bytes, list }: Chunked): Source {
  return { bytes, open: () => tree.open(path), list: () => list }
}

/** What these paths are now. The nodes with their replicas may have most of the new content already. */
async function currentVersions({ volumes, volume, signal }: Transfer, paths: string[]): Promise<Version[]> {
  let common = paths[0] ?? ''
  for (const path of paths) while (!isWithin(common, path)) common = parentOf(common)
  const tops = paths.length <= SINGLE_LOOKUPS ? paths : [common]
  return (await Promise.all(tops.map(top => volumes.list(volume, top, signal)))).flat()
}

/** Hashes a file, so that nodes can fetch its content. It has no replicas yet. */
async function readOutgoing(
  { signal, onProgress }: Transfer,
  { tree, from, stats }: Outgoing
): Promise<{ file: VolumeFile; source: Source }> {
  const chunked = await chunkFile(tree.open(from), stats.size, (_, chunk) => {
    signal?.throwIfAborted()
    onProgress?.('read', chunk.length)
  })
  return { file: newVolumeFile(chunked, stats), source: sourceOf(tree, from, chunked) }
}

/** Commits the files, a batch at a time. */
export async function upload(
  transfer: Transfer,
  files: Outgoing[],
  onCommitted?: (batch: [Outgoing, VolumeFile][]) => Promise<void>
): Promise<void> {
  const { volumes, volume, signal, warn, onProgress } = transfer
  if (files.length === 0) return
  const paths = files.map(file => file.path)
  const versions = await currentVersions(transfer, paths)
  const keepersByPath = new Map(versions.filter(isWritten).map(({ path, file }) => [path, file.keepers]))
  const placing = { ...transfer, preferred: (path: string) => keepersByPath.get(path) ?? [] }
  const uploadBatch = async (batch: Outgoing[]): Promise<void> => {
    let unsentBytes = batch.reduce((sum, { stats }) => sum + stats.size, 0)
    const loan: Loan = {
      sources: new Map(),
      onSent: (_, bytes) => {
        onProgress?.('moved', Math.min(bytes, unsentBytes))
        unsentBytes = Math.max(0, unsentBytes - bytes)
      }
    }
    const read: [Outgoing, VolumeFile][] = []
    for (const outgoing of batch) {
      const { file, source } = await readOutgoing(transfer, outgoing)
      loan.sources.set(file.hash, source)
      read.push([outgoing, file])
      await yieldIfBusy()
    }
    const changes = read.map(([{ path, seen }, file]) => ({ path, file, seen }))
    volumes.loans.add(loan)
    try {
      await placeReplicas(placing, changes)
    } finally {
      volumes.loans.delete(loan)
    }
    for (const notice of await volumes.commit([{ volume, changes }], signal)) warn(notice)
    await onCommitted?.(read)
    onProgress?.('reused', unsentBytes)
    onProgress?.('files', batch.length)
  }
  const batches = batchesOf(files, ({ stats }) => stats.size)
  await forEachLimit(batches, BATCHES_AT_ONCE, uploadBatch)
}

/** Like `upload`, for files that the user names. */
export async function put(transfer: Transfer, files: Outgoing[]): Promise<void> {
  const only = files.length === 1 ? files[0] : undefined
  if (only) {
    const versions = await currentVersions(transfer, [only.path])
    const isFolder = versions.some(({ path, file }) => file && path !== only.path)
    if (isFolder)
      throw new ConfigurationError(`${JSON.stringify(only.path)} is a folder of the volume. Name a file in it.`)
  }
  await upload(transfer, files)
}

/** Returns the paths that were there. */
export async function removeAll({ volumes, volume, signal, warn }: Transfer, under: string): Promise<string[]> {
  const versions = (await volumes.list(volume, under, signal)).filter(isWritten)
  const changes = versions.map(({ path, file }) => ({ path, seen: [file.hash] }))
  for (const notice of await volumes.commit([{ volume, changes }], signal)) warn(notice)
  return versions.map(version => version.path)
}

async function moveAllIn(tree: Tree, drafts: [Incoming, string][], unfit: UnfitNames): Promise<void> {
  for (const [{ path }, draft] of drafts) {
    unfit.attempt(path, () => tree.moveIn(draft, path))
    await yieldIfBusy()
  }
}

/**
 * Each file appears whole, and only once it is on the disk. `draftDir` is on the same file system as `tree`.
 * `place` moves the drafts of a batch in. If some content is out of reach, or the disk cannot hold some name, it gets all
 * the rest and then rejects.
 */
export async function download(
  { volumes, signal, onProgress }: Transfer,
  files: Incoming[],
  { tree, draftDir }: { tree: Tree; draftDir: string },
  place = (drafts: [Incoming, string][], unfit: UnfitNames): Promise<void> => moveAllIn(tree, drafts, unfit)
): Promise<void> {
  if (files.length > 0) mkdirSync(draftDir, { recursive: true })
  const wantOf = (incoming: Incoming): Want & { incoming: Incoming } => ({
    ...incoming.file,
    path: incoming.path,
    incoming,
    like: async () => {
      const stats = tree.stat(incoming.path)
      if (!stats?.isFile()) return undefined
      const chunked = await chunkFile(tree.open(incoming.path), stats.size)
      return sourceOf(tree, incoming.path, chunked)
    }
  })
  const unfit = new UnfitNames()
  let lacking: FileNotFoundError | undefined
  const downloadBatch = async (batch: Incoming[]): Promise<void> => {
    const drafts: [Incoming, string][] = []
    const receiver = {
      draftPath: () => join(draftDir, draftName()),
      add: ({ incoming }: ReturnType<typeof wantOf>, draft: string) => {
        drafts.push([incoming, draft])
      },
      onBytes: (bytes: number, hasTravelled: boolean) => onProgress?.(hasTravelled ? 'moved' : 'reused', bytes)
    }
    try {
      await new Download(volumes, receiver, signal).run(batch.map(wantOf)).catch((error: unknown) => {
        if (!(error instanceof FileNotFoundError)) throw error
        lacking ??= error
      })
      await forEachLimit(drafts, SYNCS_AT_ONCE, ([{ file }, draft]) => {
        if (file.executable) chmodSync(draft, statSync(draft).mode | 0o111)
        setFileTime(draft, file.modifiedMs)
        return syncFile(draft)
      })
      await place(drafts, unfit)
      onProgress?.('files', drafts.length)
    } finally {
      for (const [, draft] of drafts) rmSync(draft, { force: true })
    }
  }
  const fitting = files.filter(({ path }) => unfit.attempt(path, () => tree.checkName(path)))
  const batches = batchesOf(fitting, ({ file }) => file.bytes)
  await forEachLimit(batches, BATCHES_AT_ONCE, downloadBatch)
  if (lacking) throw lacking
  unfit.throwIfAny()
}

/** A file that is replaced while it is being fetched may have lost its content, so there is a second attempt. */
export async function withLatest<T>(attempt: () => Promise<T>): Promise<T> {
  try {
    return await attempt()
  } catch (error) {
    if (!(error instanceof FileNotFoundError)) throw error
    debug('content is missing, so it is looked for again: %s', error)
    return attempt()
  }
}

/** Less any file whose path is also a folder of others, which two commits at once can bring about. */
export function filesAmong(versions: Version[]): (Version & Written)[] {
  const files = versions.filter(isWritten)
  const folders = new Set<string>()
  for (const { path } of files) {
    for (let up = parentOf(path); up && !folders.has(up); up = parentOf(up)) folders.add(up)
  }
  return files.filter(({ path }) => !folders.has(path))
}
