// Entry point of the thread that `index.ts` starts. It hands the client its embedded node.
import { parentPort } from 'node:worker_threads'
import { serveJobs } from './owner/thread-server.js'

serveJobs(parentPort!, async () => (await import('./node/embedded.js')).startEmbeddedNode())
