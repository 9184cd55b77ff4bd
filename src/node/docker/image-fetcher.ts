import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { PassThrough } from 'node:stream'
import { debugFor } from '../../base/debug.js'
import { retry } from '../../base/retry.js'
import { type Engine, engineMessage } from '../../machine/docker-engine.js'
import { fetchBlob, type FetchOutcome, NotSentError } from '../../mesh/blobs.js'
import type { Mesh } from '../../mesh/mesh.js'
import { IMAGES } from '../../mesh/protocols.js'
import type { BlobSource } from '../../protocol/messages/blob.js'
import type { Fetching, ImageCopy, JobImage } from '../../protocol/messages/lease.js'
import type { ImageIds } from './image-ids.js'

const debug = debugFor('node')

const PROGRESS_EVERY_MS = 250
const RETRY_MS = 1000
/** Rounds in which nobody had the image or the transfer broke. Waiting for a busy peer, or for its engine, does not count. */
const MAX_FAILED_ROUNDS = 5

type OnProgress = (from: Fetching['from'], bytes: number, totalBytes: number) => void

interface EngineEvent {
  id?: string
  status?: string
  stream?: string
  error?: string
  progressDetail?: { current?: number; total?: number }
}

/** An engine answers a pull or a load with success at once, and only later says in the stream how it went. */
export async function* eventsOf(stream: NodeJS.ReadableStream): AsyncGenerator<EngineEvent> {
  for await (const line of createInterface({ input: stream })) {
    const event = line.trim() ? (JSON.parse(line) as EngineEvent) : {}
    if (event.error) throw new Error(event.error)
    yield event
  }
}

/** Gets jobs' images into this node's engine: from a member that has them, or from a registry. */
export class ImageFetcher {
  readonly #underWay = new Map<string, { done: Promise<unknown>; listeners: Set<(fetching: Fetching) => void> }>()

  constructor(
    private readonly mesh: Mesh,
    private readonly engine: Engine,
    private readonly ids: ImageIds
  ) {}

  /** For other nodes, which know the image by the id that it had on its first holder. */
  source(id: string): Promise<BlobSource | undefined> {
    return this.engine.source(this.ids.get(id)?.replace('sha256:', '') ?? id)
  }

  /** Returns the id of the image in this engine. */
  async ensure(
    image: JobImage,
    owner: string,
    signal: AbortSignal,
    listener: (fetching: Fetching) => void
  ): Promise<string> {
    const copy = image.copy?.arch === process.arch ? image.copy : undefined
    const key = copy ? `sha256:${copy.id}` : image.name
    // The job that started a fetch may end before it does; then this one takes over.
    for (let other = this.#underWay.get(key); other; other = this.#underWay.get(key)) {
      other.listeners.add(listener)
      await other.done.catch(debug.swallow("another job's fetch of the image %s failed", key))
    }
    const listeners = new Set([listener])
    let latest: Fetching | undefined
    let toldAtMs = -Infinity
    const onProgress: OnProgress = (from, bytes, totalBytes) => {
      latest = { type: 'fetching', from, bytes, totalBytes: Math.max(bytes, totalBytes), finished: false }
      if (performance.now() - toldAtMs < PROGRESS_EVERY_MS) return
      toldAtMs = performance.now()
      for (const notify of listeners) notify(latest)
    }
    const done = this.#obtain(key, { ...image, copy }, owner, signal, onProgress).finally(() => {
      this.#underWay.delete(key)
      if (latest) for (const notify of listeners) notify({ ...latest, finished: true })
    })
    this.#underWay.set(key, { done, listeners })
    return done
  }

  async #obtain(
    key: string,
    { name, copy, holder }: JobImage,
    owner: string,
    signal: AbortSignal,
    onProgress: OnProgress
  ): Promise<string> {
    for (const known of [key, copy && this.ids.get(copy.id), copy?.digest]) {
      const present = known && (await this.engine.inspect(known))
      if (present) return present.Id
    }
    if (!copy)
      return this.#pull(name, signal, onProgress).catch((cause: unknown) => {
        throw new Error(
          `the image ${name} is on no machine of the mesh, and pulling it failed: ${engineMessage(cause)}. ` +
            'Check its name, or build or pull it on this machine or on any node',
          { cause }
        )
      })
    // Some stores give a digest to an image that no registry has, so asking one would only leak its name, or hang.
    const id = await this.#copy(copy, holder ?? owner, signal, onProgress).catch(async (cause: unknown) => {
      const { digest } = copy
      const pulled =
        digest && (await this.#pull(digest, signal, onProgress).catch(debug.swallow('cannot pull %s', digest)))
      if (pulled) return pulled
      throw new Error(`the image ${name} could not be copied to it: ${engineMessage(cause)}`, { cause })
    })
    this.ids.set(copy.id, id)
    return id
  }

  async #pull(name: string, abortSignal: AbortSignal, onProgress: OnProgress): Promise<string> {
    const layers = new Map<string | undefined, { current: number; total: number }>()
    const sum = (field: 'current' | 'total'): number => [...layers.values()].reduce((all, one) => all + one[field], 0)
    // With no tag, the engine would pull every tag.
    const tagged = /[:@][^/]*$/.test(name) ? name : `${name}:latest`
    const stream = await this.engine.docker.createImage({ fromImage: tagged, abortSignal })
    onProgress('registry', 0, 0)
    for await (const { id, status, progressDetail: { current = 0, total = 0 } = {} } of eventsOf(stream)) {
      const layer = layers.get(id)
      if (status === 'Downloading') layers.set(id, { current, total })
      else if (status === 'Download complete' && layer) layer.current = layer.total
      onProgress('registry', sum('current'), sum('total'))
    }
    const image = await this.engine.inspect(tagged)
    if (!image) throw new Error('the engine stopped before the end')
    return image.Id
  }

  #copy(copy: ImageCopy, holder: string, signal: AbortSignal, onProgress: OnProgress): Promise<string> {
    let problem = 'the machine that had it does not send it'
    let failedRounds = 0
    const round = async (): Promise<string> => {
      const peers = [...this.mesh.nodes.values()]
        .filter(node => node.runtimes.includes('docker'))
        .map(node => node.peerId)
      const holding = this.mesh.nodes.get(holder)
      const awaitsEngine = holding?.dockerProblem !== undefined && holding.runtimes.includes('docker')
      let busy = awaitsEngine
      // The holder may be a laptop on Wi-Fi, so nodes that have got the image meanwhile come first.
      for (const peer of [...peers.filter(one => one !== holder).sort(() => Math.random() - 0.5), holder]) {
        signal.throwIfAborted()
        const outcome = await this.#loadFrom(peer, copy, signal, onProgress)
        if (typeof outcome === 'object') return outcome.id
        debug('%s did not send the image %s: %s', peer, copy.id, outcome)
        busy ||= outcome === 'busy'
        if (outcome === 'broken') problem = 'the transfer kept breaking off'
      }
      if (!busy) failedRounds++
      throw new NotSentError(problem)
    }
    return retry(round, {
      everyMs: RETRY_MS,
      signal,
      when: error => error instanceof NotSentError && failedRounds < MAX_FAILED_ROUNDS,
      log: debug.swallow('will ask again for the image %s', copy.id)
    })
  }

  /** Streams straight into the engine, which checks every layer against its hash. */
  async #loadFrom(
    peer: string,
    copy: ImageCopy,
    signal: AbortSignal,
    onProgress: OnProgress
  ): Promise<{ id: string } | FetchOutcome> {
    const archive = new PassThrough().on(
      'error',
      debug.swallow('the archive of image %s from %s is closed', copy.id, peer)
    )
    let loading: Promise<string> | undefined
    let bytes = 0
    try {
      const sink = {
        onPiece: async (piece: Uint8Array): Promise<void> => {
          signal.throwIfAborted()
          if (!loading) {
            loading = this.#load(archive)
            // A refusal, as for a full disk, comes while we are still writing.
            loading.catch((error: Error) => archive.destroy(error))
          }
          if (archive.errored) throw archive.errored
          bytes += piece.length
          onProgress('mesh', bytes, copy.bytes)
          if (!archive.write(piece)) await once(archive, 'drain')
        },
        onEnd: async (): Promise<void> => {
          archive.end()
          await loading
        }
      }
      const outcome = await fetchBlob(this.mesh, peer, copy.id, sink, IMAGES)
      return outcome === 'fetched' && loading ? { id: await loading } : outcome
    } finally {
      archive.destroy(new Error('the transfer broke off'))
    }
  }

  async #load(archive: PassThrough): Promise<string> {
    let id: string | undefined
    for await (const { stream = '' } of eventsOf(await this.engine.docker.loadImage(archive, { quiet: true })))
      id ??= /sha256:[0-9a-f]{64}/.exec(stream)?.[0]
    if (!id) throw new Error('the engine loaded no image from it')
    return id
  }
}
