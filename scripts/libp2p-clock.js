import { readFileSync } from 'node:fs'

const LIBP2P_FILE = /node_modules.(libp2p|@libp2p|@chainsafe).*\.js$/
const CERTIFICATE_START = 'new Date(now - CERT_VALIDITY_PERIOD_FROM)'
const STEADY_NOW = 'Math.floor(performance.timeOrigin + performance.now())'

/**
 * An esbuild plugin for two places where libp2p depends on the wall clock, with no option for either:
 * - It dates TLS certificates one hour back, so a machine whose clock is further off cannot connect. Peers are trusted
 *   by key and never by date, so ours start in 1970.
 * - It times things with `Date.now()`. One backward jump turns its adaptive time-outs into NaN, and every DHT query
 *   fails from then on.
 */
export const libp2pWithoutWallClock = {
  name: 'libp2p-without-wall-clock',
  setup(build) {
    let foundCertificate = false
    build.onLoad({ filter: LIBP2P_FILE }, ({ path }) => {
      const source = readFileSync(path, 'utf8')
      foundCertificate ||= source.includes(CERTIFICATE_START)
      return { contents: source.replace(CERTIFICATE_START, 'new Date(0)').replaceAll('Date.now()', STEADY_NOW) }
    })
    build.onEnd(() =>
      foundCertificate ? undefined : { errors: [{ text: '@libp2p/tls has changed how it dates certificates' }] }
    )
  }
}
