import { createHash } from 'node:crypto'
import { resolve } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import type { JobSpec } from '../../protocol/messages/lease.js'
import { type Cell, unpackCells } from '../../protocol/values/cells.js'
import type { Captured } from '../capture/capture.js'
import { mentionsArgv } from '../process/argv.js'
import { notifyOnce } from '../terminal.js'
import { renumbered } from './former.js'
import { RecordLog } from './log.js'

const debug = debugFor('client')

const KEY_BYTES = 16
/** Every key is held in memory, and a Map takes about 16.7 million. */
const MAX_KEYS = 16_000_000

export interface CheckpointPlan {
  path: string
  /** All that a result depends on, apart from its input, the packages and the image. */
  identity: string
  /** The function can see its index, so a result is good for one place in the inputs only. */
  byIndex: boolean
  /** The same function as an earlier release knew it. */
  former?: { identity: string; convert(result: Cell): { cell: Cell } | undefined }
}

/** `called` says how a pool's code is called. */
export function checkpointPlan(
  path: string | undefined,
  { captured, former }: { captured: Captured; former: Captured | undefined },
  { env, timeZone, locale, batch, script }: Pick<JobSpec, 'env' | 'timeZone' | 'locale' | 'batch' | 'script'>,
  called: [method: string | undefined, spread: boolean] = [undefined, false]
): CheckpointPlan | undefined {
  if (path === undefined) return undefined
  const manner = batch || called.some(Boolean) ? [...called, batch ?? false] : []
  // Without the paths of Node and the script, so that a folder can be moved with its checkpoint.
  const args = script?.argv?.slice(2) ?? []
  const identityOf = (code: Captured): string => {
    const argv = args.length > 0 && mentionsArgv(code.code) ? [{ argv: args }] : []
    return JSON.stringify([code.fingerprint(), env.toSorted(), timeZone, locale, ...manner, ...argv])
  }
  return {
    path: resolve(path),
    identity: identityOf(captured),
    byIndex: captured.usesCurrentCall,
    former: former && {
      identity: identityOf(former),
      convert: result => renumbered(result, former.refs, captured.refs)
    }
  }
}

/** Matches a job's inputs with results that earlier runs have left in a file, and adds the new ones. */
export class Checkpoint {
  readonly #log: RecordLog
  /** For each key in the file: its record's position times `MAX_SHARD_INPUTS`, plus its place in that record. */
  readonly #stored = new Map<string, number>()
  /** Equal inputs each get a result of their own, since the function may be random. */
  readonly #occurrences = new Map<string, number>()
  /** By index: the key of each input that has been sent and has no outcome yet. */
  readonly #keysUnderWay = new Map<number, string>()
  #lastRecord: { position: number; cells: Cell[] } | undefined
  /** Stands for the function and its environment, so that no other's results match. */
  #salt = ''
  #formerSalt: string | undefined

  constructor(private readonly plan: CheckpointPlan) {
    this.#log = new RecordLog(plan.path)
  }

  begin(environment: string, formerEnvironment = environment): void {
    const { identity, former } = this.plan
    this.#salt = contentHash(identity + environment)
    this.#formerSalt = former && contentHash(former.identity + formerEnvironment)
    for (const [position, body] of this.#log.records()) {
      for (let at = 0; at < body.readUInt32BE(); at++) {
        this.#stored.set(
          body.toString('latin1', 4 + at * KEY_BYTES, 4 + (at + 1) * KEY_BYTES),
          position * MAX_SHARD_INPUTS + at
        )
      }
      this.#checkSize(this.#stored)
    }
    debug('checkpoint %s: holds %d results', this.plan.path, this.#stored.size)
  }

  /** The offset and result of each of these inputs that has one. */
  match(start: number, cells: Cell[]): [offset: number, result: Cell][] {
    const found: [number, Cell][] = []
    for (const [offset, cell] of cells.entries()) {
      const key = this.#keyOf(cell, start + offset, this.#salt)
      const formerKey = this.#formerSalt && this.#keyOf(cell, start + offset, this.#formerSalt)
      const result = this.#resultUnder(key) ?? this.#formerResultUnder(formerKey)
      if (result) found.push([offset, result.cell])
      else this.#keysUnderWay.set(start + offset, key)
    }
    this.#checkSize(this.#occurrences)
    return found
  }

  record(start: number, count: number, payload: Uint8Array): void {
    const head = Buffer.alloc(4 + count * KEY_BYTES)
    head.writeUInt32BE(count)
    for (let at = 0; at < count; at++) {
      head.write(this.#keysUnderWay.get(start + at)!, 4 + at * KEY_BYTES, 'latin1')
      this.forget(start + at)
    }
    this.#log.append(Buffer.concat([head, payload]))
  }

  /** A failure is not kept, so the next run tries that input again. */
  forget(index: number): void {
    this.#keysUnderWay.delete(index)
  }

  close(): void {
    this.#log.close()
  }

  #resultUnder(key: string): { cell: Cell } | undefined {
    const place = this.#stored.get(key)
    if (place === undefined) return undefined
    return { cell: this.#cellsAt(Math.floor(place / MAX_SHARD_INPUTS))[place % MAX_SHARD_INPUTS] }
  }

  #formerResultUnder(key: string | undefined): { cell: Cell } | undefined {
    const stored = key === undefined ? undefined : this.#resultUnder(key)
    const result = stored && this.plan.former!.convert(stored.cell)
    if (result)
      notifyOnce(
        `${this.plan.path} has results for which workers had copies of the objects that packages made, and no set-up. ` +
          'They are used. If such a copy gave wrong answers, delete the file.'
      )
    return result
  }

  #keyOf(cell: Cell, index: number, salt: string): string {
    const digest = (label: string, content: string | Uint8Array): string =>
      createHash('sha256').update(label).update(content).digest().toString('latin1', 0, KEY_BYTES)
    const first =
      cell instanceof Uint8Array ? digest(`${salt} bytes `, cell) : digest(`${salt} ${typeof cell} `, String(cell))
    const ordinal = this.plan.byIndex ? index : (this.#occurrences.get(first) ?? 0)
    if (!this.plan.byIndex) this.#occurrences.set(first, ordinal + 1)
    return ordinal === 0 ? first : digest(`${ordinal} `, Buffer.from(first, 'latin1'))
  }

  #cellsAt(position: number): Cell[] {
    if (this.#lastRecord?.position !== position) {
      const body = this.#log.recordAt(position)
      if (!body) throw new Error(`${this.plan.path} was changed while the job was reading it.`)
      this.#lastRecord = {
        position,
        cells: unpackCells(body.subarray(4 + body.readUInt32BE() * KEY_BYTES), body.readUInt32BE())
      }
    }
    return this.#lastRecord.cells
  }

  #checkSize(keys: Map<string, number>): void {
    if (keys.size > MAX_KEYS)
      throw new ResourceExhaustedError(
        `A checkpoint holds at most ${MAX_KEYS} results. Split the job, with a file for each part.`
      )
  }
}
