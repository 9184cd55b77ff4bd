import { remoteParallelMap } from 'burla-node'
import log from 'loglevel'

log.setLevel('info')
log.info('starting')

console.log(
  await remoteParallelMap(
    n => {
      log.info('halving', n)
      log.debug('too fine to show')
      return n / 2
    },
    [4, 6]
  )
)
