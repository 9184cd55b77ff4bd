// Runs many seeds of the simulator: npm run simulate -- [COUNT] [FIRST_SEED]
import { randomRun } from './simulator/random-run.js'

const [count = 10_000, first = 0] = process.argv.slice(2).map(Number)
let inputs = 0
let failed = 0
for (let seed = first; seed < first + count; seed++) {
  try {
    for (const owner of randomRun(seed).owners) inputs += owner.outcomes.size
  } catch (error) {
    failed++
    console.error(`seed ${seed}: ${error.message}`)
  }
}
console.log(`${count} seeds, ${inputs} inputs settled, ${failed} seeds failed`)
process.exitCode = failed > 0 ? 1 : 0
