// Random days in a lab. MODEL_SEEDS=500 runs more of them, and MODEL_FIRST_SEED=7 begins with that one.
import assert from 'node:assert/strict'
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { FileNotFoundError } from '../../../src/protocol/errors.js'
import { filesToPut } from '../../../src/volumes/files/copy-in.js'
import { Tree } from '../../../src/volumes/files/tree.js'
import { historyOf, labelOf, restore } from '../../../src/volumes/transfer/history.js'
import { download, removeAll, upload } from '../../../src/volumes/transfer/transfers.js'
import { World } from '../../scheduler/simulator/world.js'
import { Lab } from './lab.js'

const SEEDS = Number(process.env.MODEL_SEEDS ?? 10)
const FIRST_SEED = Number(process.env.MODEL_FIRST_SEED ?? 1)
const STEPS = 60
const PATHS = ['notes', 'data/a', 'data/b']
const HOUR_MS = 3600_000

/** What should come out, by who could know of which change. It shares no code with the product. */
class Week {
  /** The acknowledged changes, each with the `text` that it wrote, if any, and those that it `saw`. */
  changes = []
  /** A disk has been wiped or damaged, and the nodes have not all been on together since. */
  isWounded = false

  constructor(lab, dice) {
    Object.assign(this, { lab, dice, transfer: { volumes: lab.volumes, volume: 'v', warn() {} } })
    for (const node of lab.nodes) node.knows = new Set()
  }

  /** Nodes that are on together tell each other all. */
  get known() {
    const known = new Set(this.lab.on.flatMap(node => [...node.knows]))
    for (const node of this.lab.on) node.knows = known
    return known
  }

  headsAt(path) {
    const changes = [...this.known].filter(change => change.path === path)
    return changes.filter(change => !changes.some(other => other.saw.has(change)))
  }

  /** The latest by the clock of the writes that nothing has seen. Two that follow one version may be equally late. */
  textsAt(path) {
    const writes = this.headsAt(path).filter(change => change.text)
    const latestMs = Math.max(...writes.map(change => change.atMs))
    return writes.filter(change => change.atMs === latestMs).map(change => change.text)
  }

  async switchOn(node) {
    await this.lab.switchOn(node)
    node.knows = this.known
  }

  /** The client's clock is up to three hours off. */
  async change(path, text) {
    const { lab, transfer } = this
    if (!text && this.textsAt(path).length === 0) return
    const saw = new Set([...this.known].filter(change => change.path === path))
    const trueMs = lab.nowMs
    lab.nowMs += Math.round(this.dice.pick([0, 0, 1]) * this.dice.between(-3, 3) * HOUR_MS)
    const atMs = Math.max(lab.nowMs, ...[...saw].map(change => change.atMs + 1))
    const source = join(lab.dir, 'source')
    writeFileSync(source, text ?? '')
    await (text ? upload(transfer, await filesToPut(source, path, assert.fail)) : removeAll(transfer, path))
    lab.nowMs = trueMs
    const change = { path, text, saw, atMs }
    this.changes.push(change)
    this.known.add(change)
  }

  /** As a client reads it, or with `node` as a call there does. */
  async read(path, node) {
    const [{ file } = {}] = await this.lab.volumes.list('v', path)
    if (!file) return undefined
    if (node) {
      await node.depot.store.fetch([{ ...file, path }], new AbortController().signal)
      return readFileSync(node.depot.store.pathOf(file.hash), 'utf8')
    }
    const tree = Tree.at(join(this.lab.dir, 'got'))
    await download(this.transfer, [{ path, file }], { tree, draftDir: tree.dir })
    return readFileSync(join(tree.dir, path), 'utf8')
  }

  async check(path, node) {
    const text = await this.read(path, node)
    const expected = this.textsAt(path)
    assert(text === undefined ? expected.length === 0 : expected.includes(text), `${path}: ${text}, not ${expected}`)
  }

  /** Resolves to whether it was in reach. */
  async checkIfInReach(path, node) {
    try {
      await this.check(path, node)
      return true
    } catch (error) {
      if (error instanceof FileNotFoundError) return false
      throw error
    }
  }

  contentOf(node) {
    const dir = join(this.lab.dirOf(node), 'content')
    return readdirSync(dir).flatMap(name => (name.includes('.') ? [] : join(dir, name)))
  }

  /** All come on, and stay for long enough to scrub and repair. */
  async heal() {
    const { lab } = this
    for (const node of lab.nodes) if (!node.depot) await this.switchOn(node)
    for (const { depot } of lab.nodes) for (const hash of [...depot.store.sizes.keys()]) await depot.store.verify(hash)
    for (let round = 0; round < 3; round++) await lab.look()
    this.isWounded = false
  }

  /** Two copies survive one fault, so it comes when all is well, and the next not before all is well again. */
  async wound(node, harm) {
    await this.heal()
    await harm(node)
    this.isWounded = true
  }

  wipe(node) {
    this.lab.cutPower(node)
    rmSync(this.lab.dirOf(node), { recursive: true, maxRetries: 5 })
    node.knows = new Set()
  }

  /** Some of the damage is met by a call at once, and the rest lies there. */
  async flip(node) {
    for (const path of this.contentOf(node).filter(() => this.dice.random() < 0.7)) {
      const bytes = readFileSync(path)
      chmodSync(path, 0o644)
      writeFileSync(path, bytes.with(0, bytes[0] ^ 1))
    }
    await this.check(this.dice.pick(PATHS), node)
  }

  /** What could be read before a node leaves can be read afterwards, for as long as another stays. */
  async leave(node) {
    const readable = []
    if (!this.isWounded) for (const path of PATHS) if (await this.checkIfInReach(path)) readable.push(path)
    const sentences = await this.lab.leave(node)
    if (this.lab.on.length >= 2 && !this.isWounded) assert.deepEqual(sentences, [])
    if (this.lab.on.length > 0) for (const path of readable) await this.check(path)
  }

  async step(number) {
    const { lab, dice } = this
    lab.nowMs += Math.round(dice.between(0.01, 3) * HOUR_MS)
    const node = dice.pick(lab.nodes)
    const path = dice.pick(PATHS)
    const luck = dice.random()
    if (luck < 0.02) return this.wound(node, () => this.wipe(node))
    if (luck < 0.05) return this.wound(node, () => this.flip(node))
    // The evening: all go off, and another may be first in the morning.
    if (luck < 0.2) return lab.on.forEach(one => lab.cutPower(one))
    if (lab.on.length === 0 || (luck < 0.32 && !node.depot)) return this.switchOn(node)
    if (luck < 0.29) return lab.cutPower(node)
    if (luck < 0.39) return this.leave(dice.pick(lab.on))
    if (luck < 0.66) return this.change(path, `write ${number}`)
    if (luck < 0.8) return this.change(path, undefined)
    if (luck < 0.9) return this.checkIfInReach(path, node.depot && node)
    return lab.look()
  }

  async checkAllAgree() {
    const { lab } = this
    await this.heal()
    const digests = lab.nodes.map(({ depot }) => depot.catalogues.of('v').summary().digest.toString('hex'))
    assert.equal(new Set(digests).size, 1)
    for (const path of PATHS) {
      for (const node of [undefined, ...lab.nodes]) await this.check(path, node)
      const heads = this.headsAt(path)
      const isContested = heads.length > 1 && heads.some(change => change.text)
      assert.deepEqual(lab.nodes[0].depot.catalogues.of('v').conflictsUnder(path), isContested ? [path] : [])
    }
  }

  async checkAllCanBeRestored() {
    const { transfer } = this
    for (const path of PATHS) {
      const texts = new Set([await this.read(path)])
      const [{ earlier = [] } = {}] = await historyOf(transfer, path)
      for (const { version } of earlier) {
        await restore(transfer, path, labelOf(version))
        texts.add(await this.read(path))
      }
      const written = this.changes.filter(change => change.path === path).map(change => change.text)
      assert.deepEqual([...texts].filter(Boolean).sort(), written.filter(Boolean).sort())
    }
  }

  async checkHistoryIsCollected() {
    const { lab } = this
    lab.nowMs += 8 * 24 * HOUR_MS
    await this.heal()
    const texts = []
    for (const path of PATHS) texts.push(await this.read(path))
    const stored = lab.nodes.flatMap(node => this.contentOf(node)).map(path => readFileSync(path, 'utf8'))
    assert.deepEqual(stored.sort(), [...texts, ...texts].filter(Boolean).sort())
  }
}

describe('a volume, through random days of a lab', () => {
  for (let seed = FIRST_SEED; seed < FIRST_SEED + SEEDS; seed++) {
    it(`loses no write, gives no wrong bytes, and ends in agreement (seed ${seed})`, async () => {
      const dice = new World(seed)
      const lab = new Lab(new World(-seed - 2))
      try {
        const week = new Week(lab, dice)
        for (let step = 0; step < STEPS; step++) await week.step(step)
        await week.checkAllAgree()
        await week.checkAllCanBeRestored()
        await week.checkHistoryIsCollected()
      } finally {
        lab.stop()
      }
    })
  }
})
