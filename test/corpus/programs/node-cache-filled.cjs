const { remoteParallelMap } = require('burla-node')
const NodeCache = require('node-cache')

const cache = new NodeCache({ stdTTL: 600 })
cache.set('oslo', { lat: 59.9 })
cache.mset([{ key: 'lima', val: { lat: -12 } }])

remoteParallelMap(city => cache.get(city)?.lat ?? null, ['oslo', 'lima', 'pune']).then(console.log)
