import { once } from 'node:events'
import { createServer } from 'node:http'
import { remoteParallelMap } from 'burla-node'
import got from 'got'

const server = createServer(({ url, headers }, response) => response.end(JSON.stringify([url, headers['user-agent']])))
await once(server.listen(0, '127.0.0.1'), 'listening')

const client = got.extend({
  prefixUrl: `http://127.0.0.1:${server.address().port}`,
  headers: { 'user-agent': 'survey' },
  responseType: 'json',
  resolveBodyOnly: true
})

console.log(await remoteParallelMap(plot => client(`plots/${plot}`), [3, 4]))
server.close()
