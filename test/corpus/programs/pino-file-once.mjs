import { join } from 'node:path'
import { remoteParallelMap } from 'burla-node'
import pino from 'pino'

const destination = pino.destination({ dest: join(process.argv[2], 'run.log'), sync: true })
const logger = pino({ base: null, timestamp: false }, destination)
logger.info('starting')

console.log(
  await remoteParallelMap(
    n => {
      logger.info({ n }, 'cubing')
      return n ** 3
    },
    [2, 3]
  )
)
logger.info('done')
