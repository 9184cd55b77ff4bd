// The other daemons of this machine. spec/storage.md has what they say to each other.
import { createServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { dialSeat, SEATS, takeSeat } from '../../machine/platform/seats.js'
import { KIB } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { gpusOf, type Resource, shareOf, Wish } from './shares.js'

const debug = debugFor('node')

/** A daemon that is suspended accepts a connection, and says nothing. */
const ANSWER_MS = 1000
/** Any user of the machine can connect. */
const LIMITS = { lineChars: 128 * KIB, connections: 4 * SEATS.length }

/** Resolves on the first wish, or when the connection ends. It never rejects. */
function hear(socket: Socket, onWish: (wish: Wish) => void): Promise<void> {
  const { promise, resolve } = Promise.withResolvers<void>()
  let unfinished = ''
  socket.on('error', debug.swallow('the connection to another daemon of this machine failed'))
  socket.on('close', () => resolve())
  socket.setEncoding('utf8').on('data', (text: string) => {
    const lines = (unfinished + text).split('\n')
    unfinished = lines.pop()!
    try {
      if (unfinished.length > LIMITS.lineChars) throw new Error('its line is too long')
      for (const line of lines) onWish(validate(Wish, JSON.parse(line)))
      if (lines.length > 0) resolve()
    } catch (error) {
      debug('something at a seat is no daemon: %s', error)
      socket.destroy()
    }
  })
  return promise
}

async function visit(seats: number[], meet: (socket: Socket) => Promise<void>): Promise<void> {
  const sockets = (await Promise.all(seats.map(dialSeat))).filter(socket => socket !== undefined)
  const patience = new AbortController()
  const timeUp = sleep(ANSWER_MS, undefined, patience)
  await Promise.race([Promise.all(sockets.map(meet)), timeUp])
  patience.abort()
}

/** Of all daemons on this machine, for one who is none. */
export async function askWishes(): Promise<Wish[]> {
  const wishes = new Map<number, Wish>()
  const sockets: Socket[] = []
  await visit(SEATS, socket => {
    sockets.push(socket)
    return hear(socket, wish => wishes.set(wish.seat, wish))
  })
  for (const socket of sockets) socket.destroy()
  return [...wishes.values()].sort((a, b) => a.seat - b.seat)
}

/** One daemon's connections to the others. A share comes back when a connection ends, as it does however a process dies. */
export class Housemates {
  readonly #server = createServer(socket => void this.#meet(socket))
  /** The last wish on each connection, if one has come. Two daemons that start at once have two connections. */
  readonly #heard = new Map<Socket, Wish | undefined>()
  #own: Wish

  constructor(
    wish: Omit<Wish, 'seat' | 'pid' | 'gpus'>,
    private readonly onChange: () => void
  ) {
    // With no seat it comes after all others, and still hears those that are there.
    this.#own = { ...wish, seat: SEATS.length + process.pid, pid: process.pid, gpus: [] }
    this.#server.maxConnections = LIMITS.connections
  }

  /** Listens before it dials, so that of two which start at once, at least one finds the other. */
  async start(): Promise<void> {
    const seat = await takeSeat(this.#server)
    this.#server.on('error', debug.swallow('cannot accept another daemon of this machine')).unref()
    if (seat !== undefined) this.#revise({ seat })
    await visit(
      SEATS.filter(other => other !== seat),
      socket => this.#meet(socket)
    )
  }

  stop(): void {
    this.#server.close()
    const sockets = [...this.#heard.keys()]
    this.#heard.clear()
    for (const socket of sockets) socket.destroy()
  }

  get hasGpus(): boolean {
    return this.#own.gpus.length > 0
  }

  shareOf(resource: Resource): number {
    return shareOf(this.#own, this.#all(), resource)
  }

  /** Of the GPUs that this daemon could offer, those that are its share. */
  chooseGpus(uuids: string[]): string[] {
    if (!isDeepStrictEqual(uuids, this.#own.gpus)) this.#revise({ gpus: uuids })
    return gpusOf(this.#own, this.#all())
  }

  #all(): Wish[] {
    const others = [...this.#heard.values()].filter(wish => wish !== undefined)
    return [...new Map([...others, this.#own].map(wish => [wish.seat, wish])).values()]
  }

  #revise(change: Partial<Wish>): void {
    this.#own = { ...this.#own, ...change }
    for (const socket of this.#heard.keys()) this.#tell(socket)
  }

  #tell(socket: Socket): void {
    socket.write(`${JSON.stringify(this.#own)}\n`)
  }

  #meet(socket: Socket): Promise<void> {
    this.#heard.set(socket, undefined)
    socket.unref().on('close', () => {
      const wasDaemon = this.#heard.get(socket) !== undefined
      this.#heard.delete(socket)
      if (wasDaemon) this.onChange()
    })
    this.#tell(socket)
    return hear(socket, wish => {
      this.#heard.set(socket, wish)
      this.onChange()
    })
  }
}
