const { remoteParallelMap } = require('burla-node')
const hljs = require('highlight.js/lib/core')

hljs.registerLanguage('sql', require('highlight.js/lib/languages/sql'))
hljs.registerLanguage('json', require('highlight.js/lib/languages/json'))
hljs.configure({ classPrefix: 'c-' })

remoteParallelMap(
  ({ code, language }) => hljs.highlight(code, { language }).value,
  [
    { code: 'select 1', language: 'sql' },
    { code: '[true]', language: 'json' }
  ]
).then(console.log)
