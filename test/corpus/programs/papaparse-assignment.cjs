const { remoteParallelMap } = require('burla-node')
const Papa = require('papaparse')

const options = { header: true, dynamicTyping: true, transformHeader: header => header.trim().toLowerCase() }
Papa.DefaultDelimiter = ';'

remoteParallelMap(
  text => {
    const { data, meta } = Papa.parse(text, options)
    return { data, delimiter: meta.delimiter }
  },
  ['Depth, Heat\n1,4.5\n2,3.5', 'Only\n1']
).then(results => console.log(JSON.stringify(results)))
