import { readFileSync } from 'node:fs'
import { debugFor } from '../../base/debug.js'
import type { Platform } from '../messages/lease.js'

const debug = debugFor('machine')

let platform: Platform | undefined
let region: { ofZone: string | undefined; timeZone: string | undefined; locale: string } | undefined

function libc(): string {
  if (process.platform !== 'linux') return 'default'
  try {
    return readFileSync('/proc/self/maps', 'latin1').includes('ld-musl') ? 'musl' : 'glibc'
  } catch (error) {
    debug('cannot find out which C library this process has: %s', error)
    return 'unknown'
  }
}

/** What decides whether an addon that was built for one machine loads on another. */
export function thisPlatform(): Platform {
  return (platform ??= { os: process.platform, arch: process.arch, libc: libc(), abi: process.versions.modules })
}

/** What decides whether a compiled program runs, such as `linux-x64-glibc`. */
export function platformTag({ os, arch, libc } = thisPlatform()): string {
  return os === 'linux' ? `${os}-${arch}-${libc}` : `${os}-${arch}`
}

/** How this process formats dates and numbers. Finding out is slow, and only `TZ` can change it. */
export function thisRegion(): { timeZone: string | undefined; locale: string } {
  const { TZ } = process.env
  if (!region || region.ofZone !== TZ) {
    const { timeZone, locale } = new Intl.DateTimeFormat().resolvedOptions()
    // Intl has no name for a rule such as `EST5`, and a path such as `:/etc/localtime` means nothing elsewhere.
    region = { ofZone: TZ, timeZone: /^[\w<][\w<>+,./:-]{0,100}$/.test(TZ ?? '') ? TZ : timeZone, locale }
  }
  return { timeZone: region.timeZone, locale: region.locale }
}
