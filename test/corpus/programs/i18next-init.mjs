import { remoteParallelMap } from 'burla-node'
import i18next from 'i18next'

await i18next.init({
  lng: 'de',
  resources: { de: { translation: { cell_one: 'eine Zelle', cell_other: '{{count}} Zellen' } } }
})

console.log(await remoteParallelMap(count => i18next.t('cell', { count }), [1, 5]))
