/**
 * Connects a state machine to the world. An event that comes while effects are being carried out waits its
 * turn, so effects happen in the order in which they were decided.
 */
export function drive<Event, Effect>(
  step: (event: Event) => Effect[],
  perform: (effect: Effect) => void
): (event: Event) => void {
  const queue: Event[] = []
  return event => {
    const isBusy = queue.length > 0
    queue.push(event)
    if (isBusy) return
    try {
      for (const next of queue) for (const effect of step(next)) perform(effect)
    } finally {
      queue.length = 0
    }
  }
}
