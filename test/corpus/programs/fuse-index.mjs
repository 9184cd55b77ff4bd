import { remoteParallelMap } from 'burla-node'
import Fuse from 'fuse.js'

const fuse = new Fuse([{ name: 'ethanol' }, { name: 'methanol' }], { keys: ['name'], threshold: 0.3 })
fuse.add({ name: 'acetone' })

console.log(await remoteParallelMap(query => fuse.search(query).map(hit => hit.item.name), ['etanol', 'aceton']))
