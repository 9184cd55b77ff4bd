const { remoteParallelMap } = require('burla-node')
const seedrandom = require('seedrandom')

seedrandom('trial 5', { global: true })

remoteParallelMap(scale => Math.floor(Math.random() * scale), [1000, 1000]).then(console.log)
