import { readFileSync } from 'node:fs'
import type { Platform } from './messages/lease.js'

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
  return { timeZone: process.env.TZ || timeZone, locale }
}
