const { remoteParallelMap } = require('burla-node')
const TurndownService = require('turndown')

const service = new TurndownService({ headingStyle: 'atx' })
service.addRule('marked', { filter: ['mark'], replacement: content => `==${content}==` })
service.remove('aside')

remoteParallelMap(
  html => service.turndown(html),
  ['<h2>Tides</h2><p><mark>high</mark> at six</p>', '<aside>ad</aside><p>low</p>']
).then(console.log)
