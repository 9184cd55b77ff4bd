const { remoteParallelMap } = require('burla-node')
const lunr = require('lunr')

const notes = { a: 'the pumps were running hot', b: 'replaced a pump seal', c: 'all quiet' }
const index = lunr(function () {
  this.field('text')
  for (const [id, text] of Object.entries(notes)) this.add({ id, text })
})

remoteParallelMap(query => index.search(query).map(hit => hit.ref), ['pump', 'runs']).then(console.log)
