const Bottleneck = require('bottleneck')
const { remoteParallelMap } = require('burla-node')

const limiter = new Bottleneck({ maxConcurrent: 1, minTime: 5 })
const lookUp = limiter.wrap(async code => code.toUpperCase())

remoteParallelMap(
  async code => [await lookUp(code), await limiter.schedule(async () => code.length)],
  ['nz', 'chl']
).then(console.log)
