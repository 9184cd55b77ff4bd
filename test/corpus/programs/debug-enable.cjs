const { remoteParallelMap } = require('burla-node')
const createDebug = require('debug')

createDebug.enable('survey:*,-survey:noisy')
const steps = createDebug('survey:steps')
const noisy = createDebug('survey:noisy')

remoteParallelMap(
  n => {
    steps('at %d', n)
    return [n, steps.enabled, noisy.enabled]
  },
  [1, 2]
).then(console.log)
