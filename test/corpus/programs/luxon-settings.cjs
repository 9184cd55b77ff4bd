const { remoteParallelMap } = require('burla-node')
const { DateTime, Settings } = require('luxon')

Settings.defaultZone = 'Asia/Tokyo'
Settings.defaultLocale = 'de'

remoteParallelMap(seconds => DateTime.fromSeconds(seconds).toFormat('cccc HH:mm'), [0, 1e9]).then(console.log)
