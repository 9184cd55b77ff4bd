// A lab whose nodes have real depots on the real disk. Only the network and the clocks are stand-ins.
import { EventEmitter } from 'node:events'
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { awakeMs } from '../../../src/base/clock.js'
import { Channel } from '../../../src/mesh/channel.js'
import '../../../src/mesh/host/polyfill.js'
import { streamPair } from '../../../src/mesh/loopback.js'
import { VOLUMES } from '../../../src/mesh/requests.js'
import { PROTOCOL_VERSION } from '../../../src/protocol/limits.js'
import { Depot } from '../../../src/volumes/depot.js'
import { volumeHandlers } from '../../../src/volumes/handlers.js'
import { LOST_AFTER_MS } from '../../../src/volumes/store/attendance.js'
import { serveContent } from '../../../src/volumes/transfer/content.js'
import { VolumeMesh } from '../../../src/volumes/transfer/volume-mesh.js'
import { HandOver } from '../../../src/volumes/upkeep/hand-over.js'

const NEVER_MS = 2 ** 31 - 1

export class Peer extends EventEmitter {
  reported = new Map()
  acceptors = new Map()
  state = 'working'
  protocol = PROTOCOL_VERSION

  constructor(lab, name) {
    super()
    Object.assign(this, { lab, name, peerId: name.repeat(40) })
  }

  get nodes() {
    return new Map(this.lab.on.filter(node => node !== this).map(node => [node.peerId, node]))
  }

  everyNode() {
    return this.lab.on
  }

  handle(protocol, accept) {
    this.acceptors.set(protocol.id, (peerId, stream) => accept(new Channel(peerId, protocol, Promise.resolve(stream))))
  }

  open(peerId, protocol) {
    const accept = [...this.lab.on, this.lab.client].find(peer => peer.peerId === peerId)?.acceptors.get(protocol.id)
    if (!accept) return new Channel(peerId, protocol, Promise.reject(new Error('not in reach')))
    const [near, far] = streamPair()
    accept(this.peerId, far)
    return new Channel(peerId, protocol, Promise.resolve(near))
  }
}

export class Lab {
  dir = mkdtempSync(join(tmpdir(), 'burla-model-'))
  nodes = [...'abcd'].map(name => new Peer(this, name))
  client = new Peer(this, 'z')
  volumes = new VolumeMesh(this.client)
  warnings = []
  nowMs = Date.now()
  #skippedMs = 0
  #real = { now: Date.now, random: Math.random, setTimeout }

  /** Until `stop`, the clocks move only when they are told to, chance is `dice`, and upkeep runs only by `look`. */
  constructor(dice) {
    const realNow = performance.now.bind(performance)
    performance.now = () => realNow() + this.#skippedMs
    Date.now = () => this.nowMs
    Math.random = () => dice.random()
    globalThis.setTimeout = (action, ms) => this.#real.setTimeout.call(globalThis, action, ms >= 1000 ? NEVER_MS : ms)
    serveContent(this.client, this.volumes)
  }

  get on() {
    return this.nodes.filter(node => node.depot)
  }

  dirOf(node) {
    return join(this.dir, node.name)
  }

  async switchOn(node) {
    mkdirSync(this.dirOf(node), { recursive: true })
    const options = { dir: this.dirOf(node), meshId: 'mesh', nodeName: () => node.name, cacheGb: 0, isShared: false }
    const warn = text => this.warnings.push(text)
    const depot = new Depot(new VolumeMesh(node), { ...options, warn }, () => false, {
      environmentsOfQueues: () => [],
      removeFolder: dir => rm(dir, { recursive: true, force: true })
    })
    await depot.start()
    Object.assign(node, { depot, state: 'working' })
    serveContent(node, depot.store)
    const open = async () => depot
    const hasAnyVolume = () => true
    VOLUMES.answer(node, volumeHandlers(open, hasAnyVolume))
    for (const other of this.on) other.emit('nodes')
    for (const other of node.nodes.values()) await depot.catalogues.pullAll(other.peerId)
    for (const other of node.nodes.values()) await other.depot.catalogues.pullAll(node.peerId)
  }

  cutPower(node) {
    node.depot.stop()
    node.depot = undefined
    node.removeAllListeners()
    for (const other of this.on) other.emit('nodes')
  }

  /** Resolves to what it says that it could not hand over. */
  async leave(node) {
    node.state = 'leaving'
    const leaving = { signal: new AbortController().signal, isForGood: false, onProgress() {} }
    const sentences = await new HandOver(node.depot, leaving).run()
    this.cutPower(node)
    return sentences
  }

  /** Long enough for the nodes that are off to count as lost, and then a round of each node's upkeep. */
  async look() {
    for (let ms = 0; ms <= LOST_AFTER_MS; ms += 500) {
      this.#skippedMs += 500
      awakeMs()
    }
    for (const { depot } of this.on) await depot.look()
  }

  stop() {
    for (const node of this.on) this.cutPower(node)
    delete performance.now
    Date.now = this.#real.now
    Math.random = this.#real.random
    globalThis.setTimeout = this.#real.setTimeout
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 })
  }
}
