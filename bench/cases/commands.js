// node commands.js RUNNER: commands per second for 2,000 runs of `true`, from the runner's start to its exit.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { range } from './works.js'

const COUNT = 2000
const RUNNERS = {
  burla: [process.execPath, CLI, 'map', '--'],
  parallel: ['parallel', '-j2'],
  xargs: ['xargs', '-P2', '-n1']
}

const [runner, ...flags] = RUNNERS[process.argv[2]]
const cwd = mkdtempSync(join(tmpdir(), 'burla-bench-'))

/** Throws unless the runner says that every command has succeeded. */
const run = (program, inputs) =>
  execFileSync(runner, [...flags, program], { cwd, input: `${inputs.join('\n')}\n`, encoding: 'utf8' })

try {
  // `true` leaves nothing to check but its exit code, so the warm-up shows that each input is run once.
  const echoed = run('echo', range(100)).trim().split('\n').map(Number)
  assert.deepEqual(
    echoed.sort((a, b) => a - b),
    range(100)
  )
  const startedAt = performance.now()
  assert.equal(run('true', range(COUNT)), '')
  console.log((1000 * COUNT) / (performance.now() - startedAt))
} finally {
  rmSync(cwd, { recursive: true })
}
