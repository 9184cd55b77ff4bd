const { remoteParallelMap } = require('burla-node')
const jsonata = require('jsonata')

const expression = jsonata('$cube($sum(boxes.side)) * $density')
expression.registerFunction('cube', n => n ** 3)
expression.assign('density', 2)

remoteParallelMap(
  data => expression.evaluate(data),
  [{ boxes: [{ side: 1 }, { side: 2 }] }, { boxes: [{ side: 5 }] }]
).then(console.log)
