const { availableParallelism } = require('node:os')

// A test file keeps up to two cores busy, and its daemons' workers get only the CPU time that the other files leave.
const filesThatFit = Math.floor(availableParallelism() / 2)

module.exports = {
  ignore: '**/node_modules/**',
  'node-option': ['import=tsx'],
  require: 'test/harness/setup.js',
  timeout: 120_000,
  slow: 10_000,
  parallel: true,
  jobs: Math.min(4, Math.max(2, filesThatFit))
}
