import { existsSync } from 'node:fs'
import { chromium } from 'playwright-core'

const executablePath = ['/usr/bin/chromium', '/usr/bin/chromium-browser'].find(existsSync)

export const hasBrowser = executablePath !== undefined

/** It can resolve no name, so its own background traffic goes nowhere. */
export const launchBrowser = () =>
  chromium.launch({
    executablePath,
    chromiumSandbox: process.getuid() !== 0,
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server']
  })

export async function startDashboard(mesh) {
  const program = mesh.cli('dashboard')
  const [url] = await program.printed(/http:\S+(?=\n)/)
  return { program, url }
}
