import { existsSync, readFileSync } from 'node:fs'
import { join, sep } from 'node:path'
import type { VolumeHost } from '../client/volumes/volume.js'
import { DiskNames } from '../machine/platform/disk-names.js'
import { HAS_SYMLINKS } from '../machine/platform/system.js'
import { decodeCbor, encodeCbor } from '../protocol/cbor.js'
import { addToMessage, codeOf, FileNotFoundError } from '../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../protocol/limits.js'
import type { VolumeOrder, VolumeRef } from '../protocol/messages/volume-orders.js'
import {
  answerFile,
  type PathOwners,
  type Load,
  type Paths,
  type VolumeAnswer,
  type VolumeQuestion
} from '../protocol/messages/worker.js'
import { OpenQuestions, valueOf } from '../protocol/questions.js'
import { faultOfPath, PROJECT } from '../protocol/volume-names.js'
import { copyIn } from '../volumes/files/copy-in.js'
import { Tree } from '../volumes/files/tree.js'
import type { Call, CallTracker } from './call.js'
import { NamedPaths } from './named-paths.js'
import type { PathUser } from './paths/call-paths.js'
import { unwatched, type Write } from './paths/fs-hooks.js'
import { unshare } from './paths/unshare.js'
import type { Pipe } from './pipe.js'
import { CallProject } from './project.js'

const MAX_POLL_MS = 20
const MET_STAND_IN = HAS_SYMLINKS ? ['ELOOP'] : ['EISDIR', 'EPERM']

/** Volumes as a function has them: folders that its node fills, and looks through after each call. */
export class CallVolumes implements VolumeHost, PathUser {
  /** Given if the worker has a copy of the script's folder, which is looked through with the volumes. */
  readonly project: CallProject | undefined
  readonly #opened = new Map<string, { dir: string; isWhole: boolean }>()
  /** Each folder at which some volume can be reached. */
  readonly #roots = new Map<string, string>()
  readonly #names = new DiskNames()
  readonly #named = new NamedPaths()
  readonly #questions = new OpenQuestions<number>()
  #lastId = 0

  /** `hold` keeps the process alive for an answer. */
  constructor(
    private readonly terms: NonNullable<Load['volumes']>,
    paths: Paths,
    private readonly pipe: Pipe,
    private readonly calls: CallTracker,
    private readonly hold: () => void
  ) {
    // The node may be another user than the container's, and has to be able to tidy up.
    if (terms.inContainer) process.umask(0)
    const { root, cwd } = paths
    if (root === undefined || cwd === undefined) return
    this.#roots.set(cwd, PROJECT)
    this.project = new CallProject({ ask: ask => this.#ask(ask), askAndBlock: ask => this.#askAndBlock(ask) })
  }

  beforeWrite(file: string, write: Write, isNew: boolean): boolean {
    const place = this.#placeOf(file)
    if (!place) return false
    const [volume, path] = place
    // Otherwise the disk would put the content under another name, with no word.
    this.#names.check(file.slice(0, -path.length), path)
    this.#notePath(volume, path, true)
    if (volume === PROJECT && write === 'edits' && isNew) this.project?.appended.add(path)
    const isDirect = volume === this.terms.direct
    if (isDirect && this.calls.current() && !faultOfPath(path))
      this.#send(this.#newId(), { op: 'writing', volume, path })
    const isOwnCopy = volume === PROJECT || (!this.terms.isInPlace && !isDirect)
    if (write !== 'replaces' && isOwnCopy) unshare(file, write === 'edits')
    return true
  }

  bringNow(texts: string[], isExact: boolean): void {
    if (isExact || this.project?.isLazy) this.project?.bringNow(texts, isExact)
  }

  /** Those that have a path of their own are filled before any code runs, since it may use that path alone. */
  async openMounted(): Promise<void> {
    for (const { name, lazy, at } of this.terms.mounted) {
      this.#roots.set(at!, name)
      await this.#open({ name, lazy }, true)
    }
    await this.project?.open()
  }

  receive(payload: Uint8Array): void {
    const answer = decodeCbor(payload, MAX_HEADER_DEPTH) as VolumeAnswer
    this.#questions.receive(answer.id, answer)
  }

  open(volume: VolumeRef, path: string): string {
    const question = this.#opening(volume, true)
    if (question) this.#noteOpen(question, this.#askAndBlock({ ...question, blocks: true }))
    this.#notePath(volume.name, path, false)
    return this.dirOf(volume)
  }

  dirOf({ name }: VolumeRef): string {
    return this.#opened.get(name)!.dir
  }

  async handle(ref: VolumeRef, order: VolumeOrder): Promise<unknown> {
    const volume = ref.name
    if (order.op === 'commit') return this.commit(volume)
    if (order.op !== 'list') await this.#open(ref, order.op === 'reload')
    if (order.op === 'put') {
      const warn = (text: string): void => console.error(`burla-node: ${text}`)
      for (const path of await copyIn(new Tree(this.dirOf(ref)), order.source, order.path, warn))
        this.#notePath(volume, path, true)
      return undefined
    }
    if (order.op === 'fetch') this.#notePath(volume, order.path, false)
    const answer = await this.#ask({ ...order, volume })
    if (order.op !== 'remove') return answer
    for (const path of answer as string[]) this.#notePath(volume, path, true)
    return (answer as string[]).length
  }

  /** What the current call has written to this volume, or to any. Undefined if there is nothing to wait for. */
  commit(volume?: string): Promise<unknown> | undefined {
    if (!this.#isTracking) return undefined
    const call = this.calls.current()
    if (call?.isAborted) return Promise.reject(call.signal.reason as Error)
    return this.#pathOwners(call, true).then(owners => this.#ask({ op: 'commit', volume, ...owners }, call))
  }

  /** Before a shard of a pool, whose worker may have been filled long ago. */
  async refresh(shard: number): Promise<void> {
    if (!this.#isTracking || !this.terms.isPool) return
    const isLazy = await this.#ask({ op: 'refresh', shard })
    if (this.project) this.project.isLazy = isLazy === true
  }

  /** Before a call, which has to be settled or discarded. */
  begin(call: Call): void {
    this.#named.begin(call)
  }

  /** After a call that has returned. Resolves to whether it has changed any file. */
  async settle(call: Call, succeeded: boolean): Promise<boolean> {
    return (await this.#settle(call, succeeded)) === true
  }

  /** After a call that has failed. Resolves to its error, in better words if it has met a file that is out of reach. */
  async discard(call: Call, error: unknown): Promise<unknown> {
    const gap = await this.#settle(call, false)
    const hasMetGap = typeof gap === 'string' && MET_STAND_IN.includes(codeOf(error) ?? '')
    if (hasMetGap) return new FileNotFoundError(gap, { cause: error })
    if (codeOf(error) === 'ENOENT') await this.#nameNearest(error as Error)
    return error
  }

  /** Resolves when the files of the shard's calls so far are on two nodes. Its next results take them along. */
  async keep(shard: number): Promise<void> {
    await this.#ask({ op: 'keep', shard })
  }

  async #settle(call: Call, succeeded: boolean): Promise<unknown> {
    if (!succeeded) this.#named.noteFailure(call)
    const answer = this.#isTracking && (await this.#askToSettle(call, succeeded))
    // After an error the call is discarded, for which its paths are still needed.
    this.#named.end(call)
    return answer
  }

  async #askToSettle(call: Call, succeeded: boolean): Promise<unknown> {
    const { shard, jobId: job } = call
    const appended = this.project && [...this.project.appended]
    this.project?.appended.clear()
    const owners = await this.#pathOwners(call, succeeded)
    return this.#ask({ op: 'settle', succeeded, shard, job, appended, ...owners })
  }

  get #isTracking(): boolean {
    return this.project !== undefined || (this.#opened.size > 0 && !this.terms.isInPlace)
  }

  #placeOf(file: string): [volume: string, path: string] | undefined {
    const [root] = [...this.#roots.keys()].filter(dir => file.startsWith(dir + sep)).sort((a, b) => b.length - a.length)
    if (root === undefined) return undefined
    return [this.#roots.get(root)!, file.slice(root.length + 1).replaceAll(sep, '/')]
  }

  async #nameNearest(error: Error & { path?: unknown }): Promise<void> {
    const [volume, path = ''] = (typeof error.path === 'string' && this.#placeOf(error.path)) || []
    if (volume === undefined || volume === PROJECT || faultOfPath(path)) return
    addToMessage(error, `\n${(await this.#ask({ op: 'nearest', volume, path })) as string}`)
  }

  #notePath(volume: string, path: string, isWritten: boolean): void {
    this.#named.note(this.calls.current(), volume, path, isWritten)
  }

  /** A neighbour names a path before it writes there. So the node looks first, and hears the owners after. */
  async #pathOwners(call: Call | undefined, succeeded: boolean): Promise<PathOwners> {
    const look = this.calls.areSideBySide
      ? ((await this.#ask({ op: 'look', own: this.#named.of(call) }, call)) as number)
      : undefined
    const { own, others, hasNeighbours } = this.#named.ownersFor(call, succeeded)
    return { own, others, beside: look === undefined ? undefined : { look, hasNeighbours } }
  }

  #opening({ name: volume, lazy }: VolumeRef, isWhole: boolean): Extract<VolumeQuestion, { op: 'open' }> | undefined {
    const opened = this.#opened.get(volume)
    return opened && (opened.isWhole || lazy || !isWhole) ? undefined : { op: 'open', volume, lazy, isWhole }
  }

  async #open(volume: VolumeRef, isWhole: boolean): Promise<void> {
    const question = this.#opening(volume, isWhole)
    if (question) this.#noteOpen(question, await this.#ask(question))
  }

  #noteOpen({ volume, lazy, isWhole }: Extract<VolumeQuestion, { op: 'open' }>, dir: unknown): void {
    this.#opened.set(volume, {
      dir: dir as string,
      isWhole: (isWhole && !lazy) || this.#opened.get(volume)?.isWhole === true
    })
    this.#roots.set(dir as string, volume)
  }

  #newId(): number {
    this.#lastId++
    return this.#lastId
  }

  #send(id: number, question: VolumeQuestion, call = this.calls.current()): void {
    this.pipe.send({ type: 'volume', payload: encodeCbor({ shard: call?.shard, ...question, id }) })
  }

  #ask(question: VolumeQuestion, call?: Call): Promise<unknown> {
    const id = this.#newId()
    this.hold()
    return this.#questions.ask(id, () => this.#send(id, question, call))
  }

  #askAndBlock(question: VolumeQuestion): unknown {
    const id = this.#newId()
    this.#send(id, question)
    const file = join(this.terms.dir, answerFile(id))
    const nothing = new Int32Array(new SharedArrayBuffer(4))
    return unwatched(() => {
      for (let ms = 0.5; !existsSync(file); ms = Math.min(MAX_POLL_MS, ms * 1.2)) Atomics.wait(nothing, 0, 0, ms)
      return valueOf(JSON.parse(readFileSync(file, 'utf8')) as VolumeAnswer)
    })
  }
}
