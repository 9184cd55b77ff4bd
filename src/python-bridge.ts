// Entry point of the process that the Python package starts. It has frames on stdin and stdout, and ends with its script.
import { join } from 'node:path'
import { debugFor } from './base/debug.js'
import { Bridge } from './client/python/bridge.js'
import { notifyOfDebugSetting, redirectNotices } from './client/terminal.js'
import { ThreadLink } from './client/thread-link.js'
// Results may hold job handles, which this teaches the codec.
import './client/detached/job.js'
import { encodeFrames, FrameReader, type Message } from './protocol/frames.js'
import { MAX_PAYLOAD_BYTES } from './protocol/limits.js'

const debug = debugFor('client')

const link = new ThreadLink(join(import.meta.dirname, 'network-thread.js'))
const send = (payload: Uint8Array): void =>
  void process.stdout.write(Buffer.concat(encodeFrames({ type: 'nested', payload }).flat()))
const bridge = new Bridge(link, send, { volumes: link.volumes })
redirectNotices(text => bridge.send({ type: 'notice', text }))
notifyOfDebugSetting()

let isOrderly = false
const reader = new FrameReader(MAX_PAYLOAD_BYTES, received => {
  const { type, payload } = received as Message
  if (type === 'close') isOrderly = true
  else bridge.handle(payload!)
})
process.stdout.on('error', error => {
  debug('cannot write to the Python script, so its client ends: %s', error)
  process.exit(0)
})
// A script that has ended by itself gets what it has written to volumes committed, as the event loop runs out.
process.stdin.on('data', chunk => reader.push(chunk)).on('end', () => (isOrderly ? bridge.close() : process.exit(0)))
