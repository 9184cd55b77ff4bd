// From `burla-node add` of three hosts that have no Node, each with a home of its own, to a script's first result.
import assert from 'node:assert/strict'
import { withSshLab } from '../../test/harness/ssh.js'

await withSshLab(3, async lab => {
  await Promise.all([1, 2, 3].map(number => lab.boot(number)))
  const startedAt = performance.now()
  assert.match(await lab.cli('add', 'ws1', 'ws2', 'ws3').output(), /3 nodes in reach/)
  const script = lab.scriptOn(
    lab.laptop,
    'console.log(await remoteParallelMap(() => process.env.BURLA_NODE_NAME, [0]))'
  )
  assert.match(await script.output(), /ws\d/)
  console.log((performance.now() - startedAt) / 1000)
})
