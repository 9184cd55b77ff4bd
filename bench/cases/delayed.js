// node delayed.js MS PORTS COMMAND...: runs the command where those ports of loopback are MS further away, each way.
// It needs neither root nor netem: the command gets a network of its own, whose listeners are served from here.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { APART } from '../apart.js'

const [ms, ports, command, ...args] = process.argv.slice(2)

function relay(from, to) {
  const later = action => setTimeout(action, Number(ms))
  from.setNoDelay().on('data', bytes => later(() => to.write(bytes)))
  from.on('error', () => {}).on('close', () => later(() => to.end()))
}

if (process.send) {
  for (const port of ports.split(',')) {
    const server = createServer().listen(Number(port), '127.0.0.1')
    await once(server, 'listening')
    process.send(port, server)
    await once(process, 'message')
    server.close()
  }
  process.exit((await once(spawn(command, args, { stdio: 'inherit' }), 'exit'))[0] ?? 1)
} else {
  const inside = spawn(APART[0], [...APART.slice(1), process.execPath, ...process.argv.slice(1)], {
    stdio: [0, 1, 2, 'ipc']
  })
  inside.on('message', (port, server) => {
    server.on('connection', near => {
      const far = connect(Number(port), '127.0.0.1')
      relay(near, far)
      relay(far, near)
    })
    inside.send('taken')
  })
  process.exit((await once(inside, 'exit'))[0] ?? 1)
}
