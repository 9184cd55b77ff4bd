import { once } from 'node:events'
import { createServer } from 'node:http'
import { remoteParallelMap } from 'burla-node'
import ky from 'ky'

const server = createServer(({ url, headers }, response) => response.end(JSON.stringify([url, headers['x-trace']])))
await once(server.listen(0, '127.0.0.1'), 'listening')

const base = ky.create({ prefixUrl: `http://127.0.0.1:${server.address().port}` })
const traced = base.extend({ hooks: { beforeRequest: [request => request.headers.set('x-trace', 'on')] } })

console.log(await remoteParallelMap(name => traced.get('stars', { searchParams: { name } }).json(), ['vega', 'deneb']))
server.close()
