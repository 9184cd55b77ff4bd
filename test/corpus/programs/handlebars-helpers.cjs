const { remoteParallelMap } = require('burla-node')
const Handlebars = require('handlebars')

Handlebars.registerHelper('percent', share => `${Math.round(share * 100)}%`)
Handlebars.registerPartial('line', '{{name}}={{percent share}};')
const report = Handlebars.compile('{{title}}: {{#each parts}}{{> line}}{{/each}}')

remoteParallelMap(
  data => report(data),
  [
    {
      title: 'Air',
      parts: [
        { name: 'N', share: 0.78 },
        { name: 'O', share: 0.21 }
      ]
    },
    { title: '<none>' }
  ]
).then(console.log)
