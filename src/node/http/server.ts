import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { BurlaError, ConfigurationError, messageOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { toJson } from '../../protocol/values/json.js'
import type { OwnerServices } from '../services.js'
import type { Settings } from '../settings.js'
import { bearerOf, type HttpService, isSecret, listenOn } from './listen.js'
import { RateLimit } from './rate.js'
import { errorBody, HttpError, type HttpReply, Routes } from './routes.js'
import { httpToken } from './token.js'

export const DEFAULT_BODY_MB = 1
export const DEFAULT_RATE = 100
/** Each call that waits holds a stream to its deployment's owner. */
const MAX_CONNECTIONS = 500
const REQUEST_MS = 30_000

const STATUS_OF_CODE: Record<string, number> = {
  JOB_NOT_FOUND: 404,
  SERIALIZATION: 400,
  RESOURCE_EXHAUSTED: 503,
  MESH_UNREACHABLE: 503
}

async function readBody(request: IncomingMessage, maxMb: number): Promise<unknown> {
  const tooLarge = new HttpError(413, 'BODY_TOO_LARGE', `The body may be at most ${maxMb} MB.`)
  if (Number(request.headers['content-length']) > maxMb * MIB) throw tooLarge
  const chunks: Buffer[] = []
  let bytes = 0
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    if ((bytes += chunk.length) > maxMb * MIB) throw tooLarge
    chunks.push(chunk)
  }
  try {
    const text = new TextDecoder('utf-8', { fatal: true }).decode(Buffer.concat(chunks))
    return text.trim() ? JSON.parse(text) : undefined
  } catch (error) {
    throw new HttpError(400, 'BAD_REQUEST', `The body is not JSON in UTF-8: ${messageOf(error)}`)
  }
}

function replyFor(error: unknown): HttpReply {
  if (error instanceof HttpError)
    return {
      status: error.status,
      headers: error.headers,
      body: { error: { code: error.code, message: error.message } }
    }
  const known = error instanceof BurlaError ? error : new BurlaError(messageOf(error))
  return { status: STATUS_OF_CODE[known.code] ?? 500, body: { error: errorBody(known) } }
}

function send(response: ServerResponse, reply: HttpReply): void {
  let text: string
  try {
    text = toJson(reply.body)
  } catch (error) {
    return send(
      response,
      replyFor(new HttpError(500, 'SERIALIZATION', `The result cannot be written as JSON: ${messageOf(error)}`))
    )
  }
  const headers = {
    'content-type': 'application/json; charset=utf-8',
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store'
  }
  response.writeHead(reply.status, { ...headers, ...reply.headers }).end(`${text}\n`)
}

export async function serveHttp(
  settings: Settings,
  services: OwnerServices,
  home: string,
  meshKey: Uint8Array
): Promise<HttpService> {
  const {
    http: { host, port } = { host: '', port: 0 },
    httpBodyMb = DEFAULT_BODY_MB,
    httpRate = DEFAULT_RATE
  } = settings
  const token = httpToken(home)
  if (token.toLowerCase() === Buffer.from(meshKey).toString('hex'))
    throw new ConfigurationError('BURLA_HTTP_TOKEN is the mesh key. Use another secret.')
  const [routes, rate] = [new Routes(services), new RateLimit(httpRate)]

  async function answer(request: IncomingMessage, signal: AbortSignal): Promise<HttpReply> {
    // Before the token is looked at, so that guessing it is slow too.
    const waitSeconds = rate.take(request.socket.remoteAddress ?? '')
    if (waitSeconds > 0)
      throw new HttpError(429, 'TOO_MANY_REQUESTS', `One address may make ${httpRate} requests a second.`, {
        'retry-after': `${waitSeconds}`
      })
    if (!isSecret(bearerOf(request.headers.authorization), token))
      throw new HttpError(
        401,
        'UNAUTHORIZED',
        'Send "Authorization: Bearer TOKEN", with what `burla-node http-token` prints on this node.',
        { 'www-authenticate': 'Bearer' }
      )
    if (!URL.canParse(request.url!, 'http://node')) throw new HttpError(400, 'BAD_REQUEST', 'The path cannot be read.')
    return routes.answer({
      method: request.method!,
      url: new URL(request.url!, 'http://node'),
      body: () => readBody(request, httpBodyMb),
      signal
    })
  }

  const server = createServer({ requestTimeout: REQUEST_MS, headersTimeout: REQUEST_MS }, (request, response) => {
    const gone = new AbortController()
    response.on('close', () => gone.abort())
    void answer(request, gone.signal)
      .catch(replyFor)
      .then(reply => {
        // What is left of a refused body is thrown away, so that the caller gets to read the answer.
        request.resume()
        send(response, reply)
      })
  })
  server.maxConnections = MAX_CONNECTIONS
  return listenOn(server, { host, port }, '--http', 'Give another, or --http auto for none.')
}
