import { once } from 'node:events'
import { createServer } from 'node:http'

/** Serves `pages`, by path, on loopback and with byte ranges. A page may be a function of the response instead. */
export async function serve(pages) {
  const requests = []
  const server = createServer(({ url, headers }, response) => {
    requests.push({ url, atMs: performance.now() })
    const page = pages[url]
    if (typeof page === 'function') return page(response)
    if (page === undefined) return response.writeHead(404).end()
    const [, start, end] = /^bytes=(\d+)-(\d+)$/.exec(headers.range ?? '')?.map(Number) ?? []
    if (start === undefined) return response.end(page)
    if (start >= page.length) return response.writeHead(416, { 'content-range': `bytes */${page.length}` }).end()
    const last = Math.min(end, page.length - 1)
    response
      .writeHead(206, { 'content-range': `bytes ${start}-${last}/${page.length}` })
      .end(page.subarray(start, last + 1))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    requests,
    origin: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections()
  }
}
