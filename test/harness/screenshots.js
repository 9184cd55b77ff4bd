// `node test/harness/screenshots.js DIR`, after a build: the dashboard on a mesh with a straggler, errors and a lost node.
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { launchBrowser, startDashboard } from './browser.js'
import { withMesh } from './mesh.js'

const [dir = '.'] = process.argv.slice(2)
const JOBS = `
  import { setTimeout as sleep } from 'node:timers/promises'
  await remoteParallelMap(function listScans(x) { return x }, Array.from({ length: 200_000 }, (_, at) => at))
  remoteParallelMap(function trainModel() {}, [1], { funcGpu: 'A100', grow: true })
  await remoteParallelMap(async function segmentScan(scan) {
    console.log('reading scan-' + scan + '.tif')
    for (const end = Date.now() + 60 + (scan % 7) * 20; Date.now() < end; );
    await sleep(scan === 57 ? 13_000 : 700 + ((scan * 37) % 11) * 70)
    if (scan % 61 === 30) throw new RangeError('scan-' + scan + '.tif has 3 channels, expected 4')
    if (scan === 112) throw new Error('no cells found')
  }, Array.from({ length: 480 }, (_, at) => at), { returnExceptions: true, onLog() {} })`

await withMesh(
  [3, 2, 2, 3].map((cpus, at) => ({ name: `lab-${at + 1}`, cpus })),
  async mesh => {
    const [{ url }, browser] = await Promise.all([startDashboard(mesh), launchBrowser()])
    const page = await browser.newPage({ viewport: { width: 1280, height: 800 } })
    const shoot = name => page.screenshot({ path: join(dir, `${name}.png`), fullPage: true })
    await page.goto(url)
    await page.getByText('No jobs yet').waitFor()
    await sleep(15_000)
    await shoot('empty')
    mesh.script(JOBS)
    await page.getByRole('link', { name: 'segmentScan' }).click()
    await sleep(22_000)
    await mesh.daemons.find(daemon => daemon.name === 'lab-3').stop('SIGKILL')
    await sleep(14_000)
    await shoot('dashboard')
    await page.emulateMedia({ colorScheme: 'dark' })
    await page.locator('summary').first().click()
    await shoot('dark')
    await page.setViewportSize({ width: 420, height: 800 })
    await shoot('narrow')
    await browser.close()
  }
)
