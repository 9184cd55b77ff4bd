import { remoteParallelMap } from 'burla-node'
import ejs from 'ejs'

const list = ejs.compile('<? for (const item of items) { ?><li><?= item ?></li><? } ?>', { delimiter: '?' })

console.log(await remoteParallelMap(items => list({ items }), [['a', '<b>'], []]))
