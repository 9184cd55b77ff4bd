// The files of detached jobs. No script is there to give or take them, so they are in a volume of ours: what goes out under
// `QUEUE/HASH`, with its snapshot at `QUEUE/snapshot`, and what calls write under `JOB/PATH`.
import { mkdirSync, readFileSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { writeError } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { JOBS_VOLUME, type ProjectOrder, type ProjectSpec } from '../../protocol/messages/project.js'
import type { Content } from '../../protocol/messages/volume.js'
import { queueOfJob } from '../../protocol/queues/ids.js'
import { batchesOf } from '../files/batches.js'
import { type HeldSource, type Source, sourceOfBytes } from '../files/chunks.js'
import { draftName } from '../files/copy-in.js'
import { UnfitNames } from '../files/unfit.js'
import { Download } from '../transfer/download.js'
import { placeReplicas } from '../transfer/replicas.js'
import { filesAmong, removeAll } from '../transfer/transfers.js'
import type { Loan, VolumeMesh } from '../transfer/volume-mesh.js'
import type { Written } from '../versions.js'
import { type Baseline, Landing } from './landing.js'
import { ProjectReader, type Reading, specOf } from './reader.js'
import { Snapshot } from './snapshot.js'
import { changedSinceStart, describeOffer } from './words.js'

const snapshotPath = (queue: string): string => `${queue}/snapshot`

/** Content is fetched into files, and a snapshot is content like any other. */
async function withDraft<T>(use: (draft: string) => Promise<T>): Promise<T> {
  const draft = join(tmpdir(), draftName())
  try {
    return await use(draft)
  } finally {
    rmSync(draft, { force: true })
  }
}

/** A folder that has been read whole, and can be stored for a queue. */
export class StoredProject {
  static async read(order: ProjectOrder, home: string, signal: AbortSignal): Promise<StoredProject> {
    const reader = new ProjectReader(order, home)
    const reading = await reader.look(signal)
    await reader.read(reading, 'all', signal)
    return new StoredProject(reader, reading, sourceOfBytes(reading.snapshot.encode()))
  }

  private constructor(
    private readonly reader: ProjectReader,
    private readonly reading: Reading,
    private readonly encoded: HeldSource
  ) {}

  get spec(): ProjectSpec {
    return { ...specOf(this.reader.order, this.reader.home), snapshot: this.#content }
  }

  get notices(): string[] {
    return describeOffer(this.reading, this.reader.order)
  }

  /** Of its snapshot. */
  get #content(): Content {
    return { hash: this.encoded.hash, bytes: this.encoded.bytes }
  }

  /** Resolves when all of it is on two nodes. The snapshot goes last, so where that is there, all is. */
  async store(volumes: VolumeMesh, queue: string, signal: AbortSignal): Promise<void> {
    if (volumes.mountedFolder() !== undefined)
      throw new ConfigurationError(
        'a detached job cannot take files to nodes that run with --nfs. Put them in a volume.'
      )
    const stored = new Set(filesAmong(await volumes.list(JOBS_VOLUME, queue, signal)).map(({ path }) => path))
    const byHash = new Map([...this.reading.snapshot.files.values()].map(one => [one.file.hash, one]))
    const missing = [...byHash.values()].filter(({ file }) => !stored.has(`${queue}/${file.hash}`))
    for (const batch of batchesOf(missing, ({ file }) => file.bytes)) {
      const sources: [Written, Source][] = []
      for (const one of batch) {
        const source = await this.reader.originals.sourceOf(one)
        if (!source) throw changedSinceStart(one.path)
        sources.push([{ path: `${queue}/${one.file.hash}`, file: { ...one.file, keepers: [] } }, source])
      }
      await commit(volumes, sources, signal)
    }
    if (stored.has(snapshotPath(queue))) return
    const file = { ...this.#content, modifiedMs: this.reading.takenAtMs, keepers: [] }
    await commit(volumes, [[{ path: snapshotPath(queue), file }, this.encoded]], signal)
  }
}

async function commit(
  volumes: VolumeMesh,
  files: [Written, Source | HeldSource][],
  signal: AbortSignal
): Promise<void> {
  const loan: Loan = { sources: new Map(files.map(([{ file }, source]) => [file.hash, source])) }
  const changes = files.map(([change]) => change)
  volumes.loans.add(loan)
  try {
    await placeReplicas({ volumes, volume: JOBS_VOLUME, preferred: () => [], signal }, changes)
  } finally {
    volumes.loans.delete(loan)
  }
  await volumes.commit([{ volume: JOBS_VOLUME, changes }], signal)
}

export async function removeStored(volumes: VolumeMesh, id: string): Promise<void> {
  await removeAll({ volumes, volume: JOBS_VOLUME, warn: () => {} }, id)
}

async function baselineOf(volumes: VolumeMesh, job: string, createdMs: number, signal: AbortSignal): Promise<Baseline> {
  const [stored] = filesAmong(await volumes.list(JOBS_VOLUME, snapshotPath(queueOfJob(job)), signal))
  const fetchInto = async (draft: string, { path, file }: Written): Promise<Snapshot> => {
    await new Download(volumes, { draftPath: () => draft, add: () => {} }, signal).run([{ ...file, path }])
    return Snapshot.decode('', readFileSync(draft))
  }
  const files = stored && (await withDraft(draft => fetchInto(draft, stored))).files
  return {
    takenAtMs: createdMs,
    isAsOffered: (path, { size }, hash) => {
      const offered = files?.get(path)?.file
      return offered && offered.bytes === size && hash().then(found => found === offered.hash)
    }
  }
}

/** Puts what a job's calls have written in `dir`, if that is given. Resolves to the paths, and to what the user should know. */
export async function fetchOutputs(
  volumes: VolumeMesh,
  { job, createdMs, dir }: { job: string; createdMs: number; dir?: string },
  signal: AbortSignal
): Promise<{ paths: string[]; notices: string[] }> {
  const versions = filesAmong(await volumes.list(JOBS_VOLUME, job, signal))
  const outputs = versions.map(({ path, file }) => ({ ...file, path: path.slice(job.length + 1) }))
  const paths = outputs.map(output => output.path)
  if (dir === undefined) return { paths, notices: [] }
  try {
    mkdirSync(dir, { recursive: true })
  } catch (error) {
    throw writeError(dir, error)
  }
  const baseline = await baselineOf(volumes, job, createdMs, signal)
  const landing = new Landing(realpathSync(dir), volumes)
  const unfit = new UnfitNames()
  try {
    for (const batch of batchesOf(outputs, output => output.bytes))
      await landing.place(await landing.fetch(batch, signal), [], baseline, unfit)
  } finally {
    landing.removeDrafts()
  }
  unfit.throwIfAny()
  return { paths, notices: landing.takeNotices() }
}
