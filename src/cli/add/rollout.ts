// The order in which machines are set up, so that the mesh stays whole.
import { forEachLimit, Mutex } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Login } from '../../machine/home/home.js'
import { waitFor } from '../../mesh/contact.js'
import type { Mesh } from '../../mesh/mesh.js'
import { formatAddress, isOnLoopback } from '../../protocol/addresses.js'
import { messageOf } from '../../protocol/errors.js'
import { encodeToken, type Invite } from '../../protocol/token.js'
import { openPort } from '../doctor/ports.js'
import type { Adoption, Installed } from './adoption.js'
import { type Kit, nodeKit, programKit } from './kits.js'
import { RemoteMachine } from './remote-machine.js'
import { LoginError, RemoteShell } from './remote-shell.js'

const debug = debugFor('cli')

/** An ssh server, which may be every machine's jump host, drops logins once 10 are under way. */
const LOGINS_AT_ONCE = 8
const ANSWER_MS = 15_000
/** One may be that machine's fault. With two, the release or the flags may stop every node. */
const MOST_FAILED_UPGRADES = 2

export interface RolloutPlan {
  hosts: string[]
  flags: object
  login: Login
  invite: Invite
  /** Started, and dialing the members. */
  mesh: Mesh
  mayAsk: boolean
  say(host: string, text: string): void
  fail(host: string, text: string): void
}

export class Rollout {
  readonly #program = programKit()
  #node: Kit | undefined
  /** The first name under which each machine was reached, by its fingerprint. */
  readonly #seen = new Map<string, string>()
  readonly #opened: RemoteMachine[] = []
  readonly #fresh: RemoteMachine[] = []
  readonly #running: RemoteMachine[] = []
  /** By host: the nodes that run, and have not answered this machine. */
  readonly #silent = new Map<string, Installed>()
  readonly #terminal = new Mutex()
  /** Of the nodes that have been started, whether or not this machine reaches them. */
  readonly #addresses: string[] = []
  /** Whether some machine may have saved the mesh's key. */
  hasGivenKey = false

  constructor(private readonly plan: RolloutPlan) {}

  async run(): Promise<void> {
    try {
      await this.#prepareAll()
      // New machines come first, since they can take over what the others hand over.
      await this.#startFresh()
      await this.#upgrade()
      await this.#askSilentAgain()
    } finally {
      for (const machine of this.#opened) machine.close()
    }
  }

  /** Resolves to whether it went well. A failure is reported, and stops no other machine. */
  async #attempt(host: string, action: () => Promise<void>): Promise<boolean> {
    try {
      await action()
      return true
    } catch (error) {
      debug('cannot add %s: %s', host, error)
      this.plan.fail(host, messageOf(error))
      return false
    }
  }

  async #prepareAll(): Promise<void> {
    const preparing: Promise<boolean>[] = []
    await forEachLimit(this.plan.hosts, LOGINS_AT_ONCE, host =>
      this.#attempt(host, async () => {
        const machine = new RemoteMachine(host, await this.#logIn(host))
        this.#opened.push(machine)
        preparing.push(this.#attempt(host, () => this.#prepare(machine)))
      })
    )
    await Promise.all(preparing)
  }

  async #logIn(host: string): Promise<RemoteShell> {
    try {
      return await RemoteShell.open(host, false)
    } catch (error) {
      if (!(error instanceof LoginError && error.wantsAnswer && this.plan.mayAsk)) throw error
      return this.#terminal.run(() => RemoteShell.open(host, true))
    }
  }

  async #prepare(machine: RemoteMachine): Promise<void> {
    const fingerprint = await machine.fingerprint()
    const twin = this.#seen.get(fingerprint)
    if (twin) return this.plan.say(machine.host, `This is the same machine as ${twin}.`)
    this.#seen.set(fingerprint, machine.host)
    const gotNode = await machine.receive(this.#program, () => (this.#node ??= nodeKit()))
    if (gotNode) this.plan.say(machine.host, `It had no Node that will do, and now has ${process.version}.`)
    const { isRunning } = await machine.look(this.#adoption())
    const group = isRunning ? this.#running : this.#fresh
    group.push(machine)
  }

  async #startFresh(): Promise<void> {
    const waiting = this.#inGivenOrder(this.#fresh)
    // Multicast may be off, so the others need the address of one node that answers.
    while (this.plan.mesh.nodes.size === 0 && waiting.length > 0) await this.#start(waiting.shift()!)
    await Promise.all(waiting.map(machine => this.#start(machine)))
  }

  async #upgrade(): Promise<void> {
    let failures = 0
    for (const machine of this.#inGivenOrder(this.#running)) {
      if (failures >= MOST_FAILED_UPGRADES) {
        const reason = `${failures} upgrades have failed, so it is left running as it was.`
        this.plan.fail(machine.host, `${reason}\nMend those machines, and add it again.`)
        continue
      }
      this.plan.say(machine.host, 'Upgrading, once its calls have finished and its files are handed over.')
      if (!(await this.#start(machine))) failures++
    }
  }

  /** Resolves to whether its node runs, even if out of this machine's reach. */
  async #start(machine: RemoteMachine): Promise<boolean> {
    const { host } = machine
    this.hasGivenKey = true
    return this.#attempt(host, async () => {
      const installed = await machine.install(this.#adoption())
      this.#addresses.push(...installed.addresses)
      this.plan.login.rememberPeers(this.plan.invite.key, installed.addresses)
      this.plan.mesh.dialer.offer(installed.addresses, installed.peerId)
      if (!(await this.#announce(host, installed, ANSWER_MS))) this.#silent.set(host, installed)
    })
  }

  /** Resolves to whether the node has answered in that time. */
  async #announce(host: string, { peerId, ready, notes }: Installed, withinMs: number): Promise<boolean> {
    const { mesh } = this.plan
    const isThere = (): boolean => mesh.nodes.has(peerId) && mesh.nodes.get(peerId)?.state !== 'leaving'
    await waitFor(mesh, withinMs, isThere)
    if (isThere()) this.plan.say(host, [ready, ...notes].join('\n'))
    return isThere()
  }

  /** One that accepts no connections may have found a relay among the machines that came after it. */
  async #askSilentAgain(): Promise<void> {
    const withinMs = this.plan.mesh.nodes.size > 0 ? ANSWER_MS : 0
    await forEachLimit(this.#silent, Infinity, async ([host, installed]) => {
      const hasAnswered = await this.#announce(host, installed, withinMs)
      if (!hasAnswered) this.plan.fail(host, [whyUnanswered(installed), ...installed.notes].join('\n'))
    })
  }

  #inGivenOrder(machines: RemoteMachine[]): RemoteMachine[] {
    return machines.toSorted((a, b) => this.plan.hosts.indexOf(a.host) - this.plan.hosts.indexOf(b.host))
  }

  #adoption(): Adoption {
    const { mesh, invite, flags } = this.plan
    const addresses = [...new Set([...mesh.nodeAddresses(), ...this.#addresses, ...invite.addresses])]
    return { token: encodeToken({ key: invite.key, addresses }), flags, mdns: process.env.BURLA_MDNS }
  }
}

function whyUnanswered({ addresses }: Installed): string {
  const remedy = addresses.every(isOnLoopback) ? 'Add it again with --host auto.' : openPort(addresses, 'there')
  return `Its node runs, but does not answer this machine at ${addresses.map(formatAddress).join(', ')}.\n${remedy}`
}
