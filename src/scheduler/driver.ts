/**
 * Connects a state machine to the world. An event that is raised while effects are being carried out waits its
 * turn, so effects happen in the order in which they were decided.
 */
export function drive<Event, Effect>(
  step: (event: Event) => Effect[],
  perform: (effect: Effect) => void
): (event: Event) => void {
  const queue: Event[] = []
  return event => {
    if (queue.push(event) > 1) return
    try {
      for (const next of queue) for (const effect of step(next)) perform(effect)
    } finally {
      queue.length = 0
    }
  }
}
