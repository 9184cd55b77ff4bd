import { remoteParallelMap } from 'burla-node'
import { format } from 'date-fns/format'
import { it } from 'date-fns/locale/it'
import { setDefaultOptions } from 'date-fns/setDefaultOptions'

setDefaultOptions({ locale: it })

console.log(await remoteParallelMap(month => format(new Date(2024, month, 9), 'EEEE d MMMM'), [0, 6]))
