const { remoteParallelMap } = require('burla-node')
const nunjucks = require('nunjucks')

const environment = new nunjucks.Environment(null, { autoescape: false })
environment.addFilter('initials', name => name.replace(/(\w)\w* ?/g, '$1.'))
environment.addGlobal('lab', 'R&D')

remoteParallelMap(
  name => environment.renderString('{{ name | initials }} of {{ lab }}', { name }),
  ['Ada King', 'Lise Meitner']
).then(console.log)
