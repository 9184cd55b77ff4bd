import { once } from 'node:events'
import { createServer } from 'node:http'
import axios from 'axios'
import { remoteParallelMap } from 'burla-node'

const server = createServer((request, response) => response.end(`${request.url} for ${request.headers['x-team']}`))
await once(server.listen(0, '127.0.0.1'), 'listening')

const api = axios.create({ baseURL: `http://127.0.0.1:${server.address().port}/v1`, timeout: 20000 })
api.interceptors.request.use(config => {
  config.headers['X-Team'] = 'optics'
  return config
})
api.interceptors.response.use(response => response.data)

console.log(await remoteParallelMap(id => api.get(`/lenses/${id}`), [1, 2]))
server.close()
