import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request } from 'node:http'
import { join } from 'node:path'
import { remoteFunction } from 'burla-node'
import { hasBrowser, launchBrowser, startDashboard } from '../harness/browser.js'
import { A10, StandInGpus } from '../harness/gpus.js'
import { cli, TestMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const MARKUP = '<img src=x onerror="document.title=1">'

describe('the dashboard, in Chromium', () => {
  let mesh, browser, page, url, program
  const complaints = []
  const see = text => page.getByText(text).first().waitFor()
  const rowOf = name => page.getByRole('row').filter({ hasText: name })
  const open = async name => {
    await page.getByRole('link', { name }).click()
    // Until then, the page still shows the last job's timeline.
    await page.getByRole('heading', { name }).waitFor()
  }

  before(async function () {
    requires(this, hasBrowser, 'Chromium')
    mesh = await TestMesh.start({ name: 'a' }, { name: 'b' })
    const gpus = new StandInGpus(join(mesh.dir, 'gpus'), { ...A10, load: 40 })
    await mesh.add({ name: 'c', flags: ['--name', MARKUP], env: gpus.env })
    ;[{ url, program }, browser] = await Promise.all([startDashboard(mesh), launchBrowser()])
    page = await browser.newPage()
    page.setDefaultTimeout(60_000)
    page.on('pageerror', error => complaints.push(error.message))
    page.on('console', message => /Content.Security/.test(message.text()) && complaints.push(message.text()))
    page.on('request', made => made.url().startsWith(new URL(url).origin) || complaints.push(made.url()))
    await page.goto(url)
  })
  afterEach(() => assert.deepEqual(complaints.splice(0), []))
  after(async () => {
    await browser?.close()
    await mesh?.stop()
  })

  it('shows nodes with their use, and how to start a first job, in light and dark', async () => {
    await see('No jobs yet')
    await page.getByRole('listitem').filter({ hasText: MARKUP }).getByText(/^40%/).waitFor()
    await page.locator('[aria-label^="CPU use"] path[d^=M]').nth(2).waitFor({ state: 'attached' })
    const isDark = () =>
      page.evaluate('getComputedStyle(document.documentElement).backgroundColor.match(/\\d+/)[0] < 128')
    assert.equal(await isDark(), false)
    await page.emulateMedia({ colorScheme: 'dark' })
    assert.equal(await isDark(), true)
    await page.getByLabel('Theme').selectOption('light')
    await until(async () => !(await isDark()))
  })

  it('answers only with the token, on loopback, and to its own page', async () => {
    const { hostname, port, searchParams } = new URL(url)
    const authorization = `Bearer ${searchParams.get('token')}`
    const status = async (path, headers, method) => {
      const [response] = await once(request({ hostname, port, path, headers, method }).end(), 'response')
      return response.resume().statusCode
    }
    assert.equal(hostname, '127.0.0.1')
    assert.deepEqual(
      await Promise.all([
        status('/api/mesh', { authorization, host: 'localhost:9' }),
        status('/'),
        status('/?token=wrong&ticket='),
        status(`/api/mesh?${searchParams}`),
        status(`/?${searchParams}`, { host: `rebound.example:${port}` }),
        status('/api/jobs/abcdefgh/cancel', { authorization, origin: 'http://127.0.0.1:1' }, 'POST'),
        status('/api/jobs/abcdefgh/cancel', { authorization })
      ]),
      [200, 401, 401, 401, 403, 403, 405]
    )
  })

  it('keeps the errors and logs of a script that has ended, as text, and leads to them by keyboard', async () => {
    await mesh
      .script(
        `class ScanError extends Error { name = 'ScanError' }
        const markup = ${JSON.stringify(MARKUP)}
        const fn = { [markup](x) { console.log(markup, 'at', x); if (x % 4 === 1) throw new ScanError(markup + ' scan ' + x); if (x === 2) null.y } }[markup]
        await remoteParallelMap(fn, [...Array(12).keys()], { returnExceptions: true })`
      )
      .output()
    await rowOf('12 of 12').getByRole('cell', { name: '4', exact: true }).waitFor()
    const tabTo = async locator => {
      await locator.waitFor()
      for (let left = 20; !(await locator.evaluate(element => element.matches(':focus'))); left--) {
        assert(left > 0)
        await page.keyboard.press('Tab')
      }
      await page.keyboard.press('Enter')
    }
    await tabTo(page.getByRole('link', { name: MARKUP }))
    await see(/1 × TypeError Cannot read/)
    await tabTo(page.locator('summary').filter({ hasText: `3 × ScanError ${MARKUP} scan` }))
    await tabTo(page.getByRole('button', { name: 'logs of input 5' }))
    const lines = page.getByRole('region', { name: 'Output' }).locator('span')
    await until(async () => (await lines.allTextContents()).join() === `${MARKUP} at 5`)
    assert.deepEqual([await page.locator('img').count(), await page.title()], [0, 'burla-node'])
  })

  it('says why a job waits, and cancels it', async () => {
    const script = mesh.script(
      `await remoteParallelMap(function train() {}, [1], { funcCpu: 64, grow: true }).catch(error => console.log(error.name))`
    )
    await open('train')
    await see('Waiting for a node that can run it. A worker needs 64 CPUs.')
    page.once('dialog', dialog => dialog.accept())
    await page.getByRole('button', { name: 'Cancel job' }).click()
    assert.equal(await script.output(), 'JobCancelledError\n')
    await rowOf('train').getByText('cancelled').waitFor()
  })

  it('shows a straggler, and the takeover from a node that is killed', async () => {
    const script = mesh.script(`await remoteParallelMap(async function align(x) {
      if (x > 0 || board.has('stuck')) return
      board.note('stuck', currentCall().node)
      await board.waitFor('never')
    }, [...Array(9).keys()])`)
    await open('align')
    await see(/Straggler: input 0 on/)
    const [name] = script.board.notes('stuck')
    await mesh.daemons.find(daemon => daemon.name === name).stop('SIGKILL')
    await script.output()
    await see(`${name} was lost`)
    // Other nodes may give a shard back, when it arrives just as they release an idle slot.
    await page
      .locator('rect.lost', { hasText: ` on ${name},` })
      .first()
      .waitFor()
    await page.locator('rect.again').first().waitFor()
    await page.getByRole('heading', { name: `${name} away` }).waitFor()
    await rowOf('align').getByRole('img', { name: /\d+%/ }).waitFor()
  })

  it('follows a detached job to its next owner, and cancels it', async () => {
    const invite = async () =>
      (await cli(mesh.daemons.find(daemon => !daemon.process.killed).home, ['invite']).output()).trim()
    await mesh.add({ name: 'd', token: await invite() })
    const nightly = () => new Promise(resolve => setTimeout(resolve, 300))
    const job = await remoteFunction(nightly, { apiKey: await invite() }).spawnMap(Array(1000).fill(0))
    await open('nightly')
    await page.locator('rect.done').first().waitFor()
    const { owner } = await job.status()
    await mesh.daemons.find(daemon => daemon.name === owner).stop('SIGKILL')
    await see(`took the job over from ${owner}`)
    page.once('dialog', dialog => dialog.accept())
    await page.getByRole('button', { name: 'Cancel job' }).click()
    await assert.rejects(job.get(), { name: 'JobCancelledError' })
  })

  it('says so when it has been stopped', async () => {
    program.process.kill('SIGINT')
    await program.output()
    await page.getByRole('alert').getByText('The dashboard has stopped').waitFor()
  })
})
