import { createHash, randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { createServer, type IncomingMessage } from 'node:http'
import { join } from 'node:path'
import { bearerOf, type HttpService, isSecret, listenOn } from '../../node/http/listen.js'
import { messageOf } from '../../protocol/errors.js'
import type { Watcher } from '../watch/watcher.js'

/** With any port, since an SSH tunnel may change it. Other names could be an attacker's, pointed at 127.0.0.1. */
const OWN_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i
const TICKET_MS = 60_000

interface Reply {
  status: number
  type?: string
  body?: string
  headers?: Record<string, string>
}

const newSecret = (): string => randomBytes(24).toString('base64url')
const refusal = (status: number, text: string): Reply => ({ status, body: `${text}\n` })
const json = (value: unknown): Reply => ({ status: 200, type: 'application/json', body: JSON.stringify(value ?? {}) })

/** One file, so that nothing is served without the token and no cookie is needed: other ports would be sent it too. */
function loadPage(): { html: string; policy: string } {
  const [script, style] = ['page.js', 'page.css'].map(name =>
    readFileSync(join(import.meta.dirname, 'dashboard', name), 'utf8')
  ) as [string, string]
  const hashOf = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`
  return {
    html:
      '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">' +
      `<title>burla-node</title><link rel="icon" href="data:,"><style>${style}</style>` +
      `<body><noscript>The dashboard needs JavaScript.</noscript><script>${script}</script></html>`,
    policy: `default-src 'none'; script-src ${hashOf(script)}; style-src ${hashOf(style)}; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`
  }
}

async function answerApi(watcher: Watcher, method: string, { pathname, searchParams }: URL): Promise<Reply> {
  if (method === 'GET' && pathname === '/api/mesh') return json(await watcher.view())
  const [, id, cancel] = /^\/api\/jobs\/([0-9a-z]{8,32})(\/cancel)?$/.exec(pathname) ?? []
  if (!id) return refusal(404, 'There is no such page.')
  if (method !== (cancel ? 'POST' : 'GET')) return refusal(405, `Use ${cancel ? 'POST' : 'GET'}.`)
  const input = searchParams.get('input')
  return json(await (cancel ? watcher.cancel(id) : watcher.detail(id, input ? Number(input) : undefined)))
}

export interface Dashboard extends HttpService {
  /** Leads to `url` once. It is for a browser's command line, which the machine's other users can read. */
  ticketUrl: string
}

export async function serveDashboard(watcher: Watcher, port: number): Promise<Dashboard> {
  const page = loadPage()
  const token = newSecret()
  const ticket = { secret: newSecret(), untilMs: performance.now() + TICKET_MS }

  async function answer({ headers, method = '', url: path = '' }: IncomingMessage): Promise<Reply> {
    const { host = '', origin } = headers
    if (!OWN_HOST.test(host)) return refusal(403, 'The dashboard answers only as 127.0.0.1 or localhost.')
    if (origin !== undefined && origin !== `http://${host}`)
      return refusal(403, 'Other sites may not use the dashboard.')
    const url = new URL(path, 'http://dashboard')
    if (performance.now() < ticket.untilMs && isSecret(url.searchParams.get('ticket') ?? '', ticket.secret)) {
      ticket.untilMs = 0
      return { status: 303, headers: { location: `/?token=${token}` } }
    }
    const isPage = url.pathname === '/' && method === 'GET'
    if (!isSecret(isPage ? (url.searchParams.get('token') ?? '') : bearerOf(headers.authorization), token))
      return refusal(401, 'Open the whole address that `burla-node dashboard` printed, with its token.')
    return isPage ? { status: 200, type: 'text/html', body: page.html } : answerApi(watcher, method, url)
  }

  const server = createServer((request, response) => {
    request.resume()
    void answer(request)
      .catch((error: unknown) => refusal(409, messageOf(error)))
      .then(({ status, type = 'text/plain', body, headers }) =>
        response
          .writeHead(status, {
            'content-type': `${type}; charset=utf-8`,
            'content-security-policy': page.policy,
            'x-content-type-options': 'nosniff',
            'referrer-policy': 'same-origin',
            'cache-control': 'no-store',
            ...headers
          })
          .end(body)
      )
  })
  const service = await listenOn(server, { host: '127.0.0.1', port }, 'The dashboard', 'Give another --port.')
  return { ...service, url: `${service.url}/?token=${token}`, ticketUrl: `${service.url}/?ticket=${ticket.secret}` }
}
