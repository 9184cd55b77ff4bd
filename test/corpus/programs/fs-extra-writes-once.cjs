const { join } = require('node:path')
const { remoteParallelMap } = require('burla-node')
const fs = require('fs-extra')

const folder = join(process.argv[2], 'survey')
fs.ensureDirSync(folder)
fs.appendFileSync(join(folder, 'journal.txt'), 'started\n')
fs.outputFileSync(join(folder, 'runs.txt'), 'one run\n', { flag: 'a' })

async function save(name) {
  await fs.outputJson(join(folder, `${name}.json`), { name })
  return name.length
}

remoteParallelMap(save, ['heath', 'fen']).then(lengths => fs.outputJson('results.json', lengths))
