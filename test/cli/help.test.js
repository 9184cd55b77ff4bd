import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { cli } from '../harness/mesh.js'
import { ROOT } from '../harness/processes.js'

const run = (...args) => cli(process.env.BURLA_HOME, args)

async function* helps(path = []) {
  const text = await run(...path, '--help').output()
  yield [path.join(' '), text]
  const lists = text
    .split('\n\n')
    .filter(part => /^[A-Z].*:\n/.test(part) && !/^(Arguments|Examples?|Placeholders):/.test(part))
  for (const [, name] of lists.join('\n').matchAll(/^ {2}([a-z][a-z-]*) /gm))
    if (name !== 'help') yield* helps([...path, name])
}

describe('help', () => {
  it('has an example for every command, and the reference has every command and flag', async () => {
    const reference = readFileSync(join(ROOT, 'docs', 'cli.md'), 'utf8')
    const seen = []
    for await (const [command, text] of helps()) {
      seen.push(command)
      assert.match(text, new RegExp(`\nExamples?:\n.*burla-node ${command}`), command)
      for (const name of [command, ...(text.match(/(?<=^ {2}(-\w, )?)--[\w-]+/gm) ?? [])])
        assert(reference.includes(name), `docs/cli.md lacks ${name} of ${command}`)
    }
    assert(
      ['map', 'service uninstall', 'deploy remove', 'volume rm'].every(name => seen.includes(name)),
      seen.join()
    )
  })

  it('suggests the nearest name', async () => {
    for (const [args, nearest] of [
      [['docter'], 'doctor'],
      [['service', 'instal'], 'install'],
      [['jobs', 'lsit'], 'list'],
      [['deploy', 'lst'], 'list'],
      [['map', '--retrys', '1'], '--retries']
    ])
      assert.match((await run(...args).ended).stderr, new RegExp(`Did you mean ${nearest}\\?`))
  })
})
