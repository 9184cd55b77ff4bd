const { once } = require('node:events')
const { createServer } = require('node:http')
const axios = require('axios')
const { remoteParallelMap } = require('burla-node')

const seen = []
const server = createServer((request, response) => {
  seen.push(`${request.method} ${request.url}`)
  response.end(request.url === '/login' ? 'ticket-7' : request.headers.authorization)
})

async function main() {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  axios.defaults.baseURL = `http://127.0.0.1:${server.address().port}`
  const login = await axios.post('/login')
  axios.defaults.headers.common.Authorization = `Bearer ${login.data}`
  const ping = axios.post('/ping')
  await ping

  console.log(await remoteParallelMap(async page => (await axios.get(`/pages/${page}`)).data, [1, 2]))
  console.log(seen.sort())
  server.close()
}

main()
