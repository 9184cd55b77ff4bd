import { remoteParallelMap } from 'burla-node'
import pRetry, { AbortError } from 'p-retry'

const policy = { retries: 3, minTimeout: 1 }

function attempt(needed) {
  return pRetry(count => {
    if (needed < 0) throw new AbortError('hopeless')
    if (count < needed) throw new Error('not yet')
    return count
  }, policy).catch(error => error.message)
}

console.log(await remoteParallelMap(attempt, [2, 9, -1]))
