const { remoteParallelMap } = require('burla-node')
const moment = require('moment')

function startWeeksOn(day) {
  moment.updateLocale('en', { week: { dow: day } })
}

async function main() {
  startWeeksOn(3)
  const starts = await remoteParallelMap(day => moment.utc(day).startOf('week'), ['2024-05-06', '2024-05-10'])
  console.log(starts.map(start => start.format('ddd D MMM')))
}

main()
