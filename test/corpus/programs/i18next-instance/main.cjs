const { remoteParallelMap } = require('burla-node')
const { i18n } = require('./i18n.cjs')

remoteParallelMap(lng => i18n.t('done', { lng, who: 'Eva' }), ['es', 'fi']).then(console.log)
