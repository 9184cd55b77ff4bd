import { ownAddresses } from '../protocol/addresses.js'

/** Node has no event for it. */
const LOOK_EVERY_MS = 2000

const look = (): string[] => ownAddresses().map(({ ip, zone }) => `${ip}%${zone}`)

/** Calls back when this machine's addresses have changed, until the returned function is called. */
export function watchAddresses(onChange: (change: { hasNew: boolean }) => void): () => void {
  let known = look()
  const timer = setInterval(() => {
    const found = look()
    const hasNew = found.some(address => !known.includes(address))
    const hasChanged = hasNew || found.length !== known.length
    known = found
    if (hasChanged) onChange({ hasNew })
  }, LOOK_EVERY_MS).unref()
  return () => clearInterval(timer)
}
