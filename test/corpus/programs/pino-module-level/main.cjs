const { remoteParallelMap } = require('burla-node')
const logger = require('./logger.cjs')

if (!process.argv.includes('--verbose')) logger.level = 'error'

function measure(word) {
  logger.info({ word }, 'measuring')
  return [word.length, logger.level]
}

remoteParallelMap(measure, ['fern', 'lichen']).then(console.log)
