import assert from 'node:assert/strict'

async function burla() {
  const { remoteFunction } = await import('../../dist/index.mjs')
  return remoteFunction(x => x * 2).remote
}

async function bare() {
  const { startPipeline } = await import('./bare-pipeline.js')
  const double = await startPipeline()
  return async x => (await double([x]))[0]
}

const call = await { burla, bare }[process.argv[2]]()
const times = []
for (let x = 0; x < 3000; x++) {
  const startedAt = performance.now()
  assert.equal(await call(x), x * 2)
  times.push(performance.now() - startedAt)
}
const warm = times.slice(1000)
console.log(warm.reduce((sum, ms) => sum + ms) / warm.length)
process.exit(0)
