const { remoteParallelMap } = require('burla-node')
const Decimal = require('decimal.js')

Decimal.set({ precision: 8 })
if (process.argv.includes('--exact')) {
  Decimal.set({ precision: 50 })
}

remoteParallelMap(n => Decimal.div(1, n).toString(), [3, 7]).then(console.log)
