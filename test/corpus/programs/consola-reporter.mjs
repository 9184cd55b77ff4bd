import { remoteParallelMap } from 'burla-node'
import { createConsola } from 'consola'

const reporter = { log: ({ tag, type, args }) => console.log(`${tag}/${type}`, ...args) }
const logger = createConsola({ level: 3, reporters: [reporter] }).withTag('scan')
logger.info('starting')

console.log(
  await remoteParallelMap(
    page => {
      logger.success('page', page)
      logger.debug('too fine to show')
      return page * 10
    },
    [1, 2]
  )
)
