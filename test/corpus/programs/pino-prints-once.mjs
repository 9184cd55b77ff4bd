import { remoteParallelMap } from 'burla-node'
import pino from 'pino'

const logger = pino({ base: null, timestamp: false, redact: ['secret'] }, pino.destination({ sync: true }))
logger.info('starting')
const log = logger.child({ stage: 'square' })

const squares = await remoteParallelMap(
  n => {
    log.info({ n, secret: 'hush' }, 'working')
    log.debug('too fine to show')
    return n * n
  },
  [2, 3]
)
console.log(squares)
