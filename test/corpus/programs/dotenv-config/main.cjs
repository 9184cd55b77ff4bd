const { remoteParallelMap } = require('burla-node')
const config = require('./config.cjs')

remoteParallelMap(n => `${config.name}-${n + config.offset}`, [1, 2]).then(console.log)
