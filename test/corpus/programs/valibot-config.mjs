import { remoteParallelMap } from 'burla-node'
import * as v from 'valibot'

v.setGlobalMessage(issue => `cannot use ${issue.received}`)
const Port = v.pipe(v.string(), v.transform(Number), v.integer(), v.maxValue(65535))

function read(text) {
  const result = v.safeParse(Port, text)
  return result.success ? result.output : result.issues[0].message
}

console.log(await remoteParallelMap(read, ['8080', '70000', '1.5']))
