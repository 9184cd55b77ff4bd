const pino = require('pino')

module.exports = pino({ base: null, timestamp: false, name: 'import' })
