// Asking by id, over a line that keeps every message: to a script's thread, or between a worker and its daemon.
import { errorFrom, errorToPlain, type PlainError } from './errors.js'

/** What comes back for one question. It has succeeded unless there is an `error`. */
export interface Reply {
  value?: unknown
  error?: PlainError
}

/** Returns the value of a reply, or throws its error. */
export function valueOf({ value, error }: Reply): unknown {
  if (error) throw errorFrom(error)
  return value
}

/** The answering end: does the work, and sends its outcome. A value that cannot be sent gives an error too. */
export async function answerWith(work: () => Promise<unknown>, send: (reply: Reply) => void): Promise<void> {
  try {
    send({ value: await work() })
  } catch (error) {
    send({ error: errorToPlain(error) })
  }
}

/** The asking end: the questions that wait for a reply. Replies may come in any order. */
export class OpenQuestions<Id> {
  readonly #byId = new Map<Id, { resolve(reply: Reply): void; reject(error: Error): void }>()

  /** `send` puts the question on the line. No other open question may have this `id`. */
  async ask(id: Id, send: () => void): Promise<unknown> {
    try {
      const reply = await new Promise<Reply>((resolve, reject) => {
        this.#byId.set(id, { resolve, reject })
        send()
      })
      return valueOf(reply)
    } finally {
      this.#byId.delete(id)
    }
  }

  /** A reply that nobody waits for is dropped, since its question may have been given up. */
  receive(id: Id, reply: Reply): void {
    this.#byId.get(id)?.resolve(reply)
  }

  giveUp(id: Id, error: Error): void {
    this.#byId.get(id)?.reject(error)
  }
}
