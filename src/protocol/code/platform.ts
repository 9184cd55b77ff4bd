import { readFileSync } from 'node:fs'
import type { Platform } from '../messages/lease.js'

function libc(): string {
  if (process.platform !== 'linux') return 'default'
  try {
    return readFileSync('/proc/self/maps', 'latin1').includes('ld-musl') ? 'musl' : 'glibc'
  } catch {
    return 'unknown'
  }
}

/** What decides whether an addon that was built for one machine loads on another. */
export function thisPlatform(): Platform {
  return { os: process.platform, arch: process.arch, libc: libc(), abi: process.versions.modules }
}

/** How this process formats dates and numbers. */
export function thisRegion(): { timeZone: string | undefined; locale: string } {
  const { timeZone, locale } = new Intl.DateTimeFormat().resolvedOptions()
  // Intl has no name for a rule such as `EST5`, and a path such as `:/etc/localtime` means nothing elsewhere.
  return { timeZone: /^[\w<][\w<>+,./:-]{0,100}$/.test(process.env.TZ ?? '') ? process.env.TZ : timeZone, locale }
}
