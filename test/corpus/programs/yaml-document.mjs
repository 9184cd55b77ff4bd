import { remoteParallelMap } from 'burla-node'
import { parseDocument } from 'yaml'

const template = parseDocument('# tuned weekly\nrate: 0.1 # per step\nlayers: [8, 8]\n')
template.set('seed', 5)

console.log(
  await remoteParallelMap(
    rate => {
      const document = template.clone()
      document.set('rate', rate)
      return String(document)
    },
    [0.2, 0.3]
  )
)
