// The nodes that have been in a mesh, so that one which is switched off can be named.
import * as v from 'valibot'
import { present } from '../base/invariant.js'
import { StoredFile } from '../machine/home/stored-file.js'
import { MAX_MEMBERS, PROTOCOL_VERSION } from '../protocol/limits.js'
import { list } from '../protocol/messages/fields.js'
import { Member, type Presence } from '../protocol/messages/membership.js'
import { nameWhileAway } from '../protocol/namesakes.js'
import type { Mesh } from './mesh.js'
import { MEMBERS } from './requests.js'

/** Each write waits for the disk, so those who come together are written together. More of them take longer to come. */
const SAVE_AFTER_MS = { least: 250, perNode: 100 }

/** For a node of which only the end of its peer id is known. */
export const unnamedNode = (id: string): string => `the node …${id.slice(-10)}`

function outranks(a: Member, b: Member | undefined): boolean {
  if (!b) return true
  return a.serial === b.serial ? a.isGoneForGood && !b.isGoneForGood : a.serial > b.serial
}

async function exchange(mesh: Mesh, nodes: Presence[], news: Member[], signal?: AbortSignal): Promise<Member[]> {
  const peerIds = nodes.filter(node => node.protocol === PROTOCOL_VERSION).map(node => node.peerId)
  const answers = await MEMBERS.requestAll(mesh, peerIds, 'members', { news }, signal)
  return [...answers.values()].flat()
}

function shownName(mesh: Mesh, member: Member, members: Member[]): string {
  const running = mesh.everyNode()
  const itself = running.find(node => node.peerId === member.peerId)
  return itself?.name ?? nameWhileAway(member, [...running, ...members.filter(other => !other.isGoneForGood)])
}

/** All that the nodes in reach know of, by peer id. */
export async function askForMembers(mesh: Mesh, signal: AbortSignal): Promise<Map<string, Member>> {
  const members = new Map<string, Member>()
  for (const member of await exchange(mesh, mesh.everyNode(), [], signal)) {
    if (outranks(member, members.get(member.peerId))) members.set(member.peerId, member)
  }
  const all = [...members.values()]
  return new Map(all.map(member => [member.peerId, { ...member, name: shownName(mesh, member, all) }]))
}

/** The members that one node has met or been told of. It outlasts a restart. */
export class Members {
  /** By peer id. The one that has changed last is last. */
  readonly #known = new Map<string, Member>()
  readonly #file: StoredFile<{ members: Member[] }>
  /** Set while `#known` has what the file lacks. */
  #saving: NodeJS.Timeout | undefined

  constructor(
    private readonly mesh: Mesh,
    path: string
  ) {
    this.#file = new StoredFile(path, 1, v.object({ members: list(Member, MAX_MEMBERS) }), 'Delete it.')
    for (const member of this.#file.readIfIntact()?.members ?? []) this.#known.set(member.peerId, member)
  }

  /** Before the mesh starts. */
  listen(): Promise<void> {
    const { mesh } = this
    mesh.on('linked', (_, { self }) => {
      if (self) void this.#meet(self)
    })
    mesh.on('nodes', () => this.#noteNewNames())
    return MEMBERS.answer(mesh, {
      members: ({ news }) => {
        this.#merge(news)
        return [...this.#known.values()]
      }
    })
  }

  nameOf(peerId: string): string | undefined {
    const member = this.#known.get(peerId)
    return member && shownName(this.mesh, member, [...this.#known.values()])
  }

  isGoneForGood(peerId: string): boolean {
    return this.#known.get(peerId)?.isGoneForGood === true && !this.mesh.nodes.has(peerId)
  }

  /** Tells the others that nothing is to wait for this node. Resolves to whether any has heard it. */
  async sayFarewell(): Promise<boolean> {
    const { mesh } = this
    const others = [...mesh.nodes.values()]
    this.#merge(await exchange(mesh, others, []))
    const { name } = present(mesh.self(), 'a member is a node')
    const serial = (this.#known.get(mesh.peerId)?.serial ?? 0) + 1
    const answers = await exchange(mesh, others, [{ peerId: mesh.peerId, name, serial, isGoneForGood: true }])
    return answers.length > 0
  }

  stop(): void {
    if (this.#saving) this.#save()
  }

  async #meet(node: Presence): Promise<void> {
    const { peerId, name, state } = node
    const known = this.#known.get(peerId)
    const isBack = known?.isGoneForGood === true && state !== 'leaving'
    if (known?.name !== name || isBack) {
      const serial = known ? known.serial + 1 : 0
      this.#merge([{ peerId, name, serial, isGoneForGood: false }])
    }
    // A node that was off has missed their farewell.
    const gone = [...this.#known.values()].filter(member => member.isGoneForGood)
    if (gone.length > 0) this.#merge(await exchange(this.mesh, [node], gone))
  }

  /** A node changes its name when it meets a namesake. */
  #noteNewNames(): void {
    for (const { peerId, name } of this.mesh.nodes.values()) {
      const known = this.#known.get(peerId)
      if (known && known.name !== name) this.#merge([{ ...known, name, serial: known.serial + 1 }])
    }
  }

  #merge(members: Member[]): void {
    for (const member of members) {
      if (!outranks(member, this.#known.get(member.peerId))) continue
      this.#known.delete(member.peerId)
      this.#known.set(member.peerId, member)
      const pauseMs = Math.max(SAVE_AFTER_MS.least, SAVE_AFTER_MS.perNode * this.mesh.reported.size)
      this.#saving ??= setTimeout(() => this.#save(), pauseMs).unref()
    }
    for (const peerId of [...this.#known.keys()].slice(0, -MAX_MEMBERS)) this.#known.delete(peerId)
  }

  #save(): void {
    clearTimeout(this.#saving)
    this.#saving = undefined
    this.#file.writeIfPossible({ members: [...this.#known.values()] })
  }
}
