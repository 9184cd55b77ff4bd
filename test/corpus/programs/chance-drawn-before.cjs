const { remoteParallelMap } = require('burla-node')
const Chance = require('chance')

const chance = new Chance(11)
const ages = chance.n(chance.age, 3)

remoteParallelMap(age => `${chance.first()}, ${age}`, ages).then(console.log)
