import Ajv from 'ajv'
import addFormats from 'ajv-formats'
import { remoteParallelMap } from 'burla-node'

const ajv = new Ajv({ allErrors: true })
addFormats(ajv)
const validate = ajv.compile({
  type: 'object',
  properties: { day: { type: 'string', format: 'date' }, count: { type: 'integer', minimum: 0 } },
  required: ['day']
})

const rows = [{ day: '2024-02-29', count: 3 }, { day: '2023-02-29', count: -1 }, {}]
console.log(await remoteParallelMap(row => (validate(row) ? 'ok' : ajv.errorsText(validate.errors)), rows))
