// Starts three daemons on this machine, maps a function over a real corpus, and stops them again.
// With --json, the last line of output is the result.
import { remoteParallelMap } from '../../dist/index.mjs'
import { LocalMesh } from '../../scripts/local-mesh.js'
import { countWords, loadEmails, summarise } from './words.js'

console.log('Starting three nodes on this machine…')
const mesh = await LocalMesh.start({ name: 'lab-1' }, { name: 'lab-2' }, { name: 'lab-3' })
// With a listener, Ctrl-C rejects the map instead of ending the process, and the `finally` below runs.
process.once('SIGINT', () => {})

try {
  const emails = loadEmails()
  console.log(`Counting words in ${emails.length} emails…`)

  let shares
  const counts = await remoteParallelMap(countWords, emails, {
    apiKey: mesh.token,
    spinner: true,
    onProgress: progress => (shares = progress.byNode)
  })

  console.log('\nShare of each node:')
  for (const { name } of mesh.daemons) {
    const share = shares[name] ?? 0
    console.log(
      `  ${name.padEnd(6)} ${String(share).padStart(5)}  ${'█'.repeat(Math.round((60 * share) / emails.length))}`
    )
  }
  const summary = summarise(counts)
  for (const [kind, { emails, words, vocabulary, commonest }] of Object.entries(summary)) {
    console.log(`\n${kind}: ${emails} emails, ${words} words, ${vocabulary} different ones`)
    console.log(`  in the most emails: ${commonest.map(([word, count]) => `${word} (${count})`).join(', ')}`)
  }
  if (process.argv.includes('--json'))
    console.log(
      JSON.stringify({ summary, shares, pids: mesh.daemons.map(daemon => daemon.process.pid), dir: mesh.dir })
    )
} finally {
  await mesh.stop()
}
