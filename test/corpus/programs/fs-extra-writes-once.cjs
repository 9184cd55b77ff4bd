const { join } = require('node:path')
const { remoteParallelMap } = require('burla-node')
const fs = require('fs-extra')

const journal = join(__dirname, 'output', 'journal.txt')
fs.ensureDirSync(join(__dirname, 'output'))
fs.appendFileSync(journal, 'started\n')
fs.outputFileSync('started.txt', 'yes\n')

remoteParallelMap(
  async name => {
    const startedHereToo = fs.existsSync('started.txt') && !fs.existsSync(journal)
    await fs.outputJson(`scratch/${name}.json`, { name })
    const data = await fs.readJson(`scratch/${name}.json`)
    await fs.remove('scratch')
    return { ...data, startedHereToo }
  },
  ['a', 'b']
).then(results => fs.outputJson(join(__dirname, 'output', 'results.json'), results))
