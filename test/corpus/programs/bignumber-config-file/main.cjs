const { readFileSync } = require('node:fs')
const { join } = require('node:path')
const BigNumber = require('bignumber.js')
const { remoteParallelMap } = require('burla-node')

BigNumber.config(JSON.parse(readFileSync(join(__dirname, 'settings.json'), 'utf8')))

remoteParallelMap(n => new BigNumber(2).dividedBy(n).toString(), [3, 7]).then(console.log)
