const { remoteParallelMap } = require('burla-node')
const numeral = require('numeral')
require('numeral/locales/de')

numeral.locale('de')
numeral.zeroFormat('nichts')

remoteParallelMap(n => numeral(n).format('0,0.00'), [12345.678, 0]).then(console.log)
