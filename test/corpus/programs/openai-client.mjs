import { once } from 'node:events'
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import { remoteParallelMap } from 'burla-node'
import OpenAI from 'openai'

const server = createServer(async (request, response) => {
  const { messages } = await json(request)
  const content = `${messages[0].content.toUpperCase()} (${request.headers.authorization})`
  response.setHeader('content-type', 'application/json').end(JSON.stringify({ choices: [{ message: { content } }] }))
})
await once(server.listen(0, '127.0.0.1'), 'listening')

const client = new OpenAI({ apiKey: 'lab', baseURL: `http://127.0.0.1:${server.address().port}/v1` })

async function ask(content) {
  const reply = await client.chat.completions.create({ model: 'small', messages: [{ role: 'user', content }] })
  return reply.choices[0].message.content
}

console.log(await remoteParallelMap(ask, ['one', 'two']))
server.close()
