const { remoteParallelMap } = require('burla-node')
const colors = require('colors')

colors.enable()
colors.setTheme({ alarm: 'red' })

remoteParallelMap(word => word.underline + word.alarm, ['low', 'high']).then(console.log)
