// node large.js burla|copy: the process's peak memory in MB, when it has one value of 200 MB and its echo.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { memoryMb } from './proc.js'

async function echoOf(value) {
  if (process.argv[2] === 'copy') return Buffer.from(value)
  const { remoteParallelMap } = await import('../../dist/index.mjs')
  return (await remoteParallelMap(bytes => bytes, [value]))[0]
}

const value = randomBytes(200e6)
assert.equal(Buffer.compare(await echoOf(value), value), 0)
console.log(memoryMb(process.pid, 'VmHWM'))
