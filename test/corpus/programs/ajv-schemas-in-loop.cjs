const Ajv = require('ajv')
const { remoteParallelMap } = require('burla-node')

const schemas = {
  point: { type: 'array', items: { type: 'number' }, maxItems: 2 },
  label: { type: 'string', even: true }
}
const ajv = new Ajv()
ajv.addKeyword({ keyword: 'even', validate: (wanted, text) => (text.length % 2 === 0) === wanted })
for (const [name, schema] of Object.entries(schemas)) ajv.addSchema(schema, name)

const cases = [
  ['point', [1, 2]],
  ['point', [1, 2, 3]],
  ['label', 'ab'],
  ['label', 'abc']
]
remoteParallelMap(
  ({ name, value }) => ajv.validate(name, value),
  cases.map(([name, value]) => ({ name, value }))
).then(console.log)
