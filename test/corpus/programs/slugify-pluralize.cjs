const { remoteParallelMap } = require('burla-node')
const pluralize = require('pluralize')
const slugify = require('slugify')

slugify.extend({ µ: 'micro', '°': 'deg' })
pluralize.addIrregularRule('octopus', 'octopodes')
;['plankton', 'krill'].forEach(word => pluralize.addUncountableRule(word))

remoteParallelMap(word => slugify(`5 µ ${pluralize(word)} 4°`), ['octopus', 'krill', 'crab']).then(console.log)
