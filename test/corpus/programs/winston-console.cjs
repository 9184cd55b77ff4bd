const { remoteParallelMap } = require('burla-node')
const winston = require('winston')

const logger = winston.createLogger({
  level: 'info',
  defaultMeta: { service: 'tiles' },
  format: winston.format.printf(({ level, message, service }) => `${service} ${level}: ${message}`)
})
logger.add(new winston.transports.Console())
logger.info('starting')

remoteParallelMap(
  tile => {
    logger.warn(`tile ${tile} is dark`)
    logger.debug('too fine to show')
    return tile + 1
  },
  [1, 2]
).then(console.log)
