import { ConfigurationError } from '../protocol/errors.js'

const DEFAULT_WAIT_SECONDS = 600

/** How long to wait for nodes that have gone. */
export function patienceMs(): number {
  const seconds = Number(process.env.BURLA_WAIT_SECONDS || DEFAULT_WAIT_SECONDS)
  if (seconds >= 0) return seconds * 1000
  throw new ConfigurationError(
    `BURLA_WAIT_SECONDS must be a number of seconds; got ${JSON.stringify(process.env.BURLA_WAIT_SECONDS)}.`
  )
}
