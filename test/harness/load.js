import { readFileSync } from 'node:fs'
import { setWorkerPriority } from '../../src/machine/platform/priority.js'

const BUSY_MS = 90_000
const LOAD_NOTICE =
  /^burla-node: (?:the job is waiting for a node to have room|the job's calls are waiting for CPU time|.*input \d+ has run for ).*\n?/gm

/** For comparing all that a job printed. On a busy machine, any job may rightly say that it waits, or that a call lags. */
export const withoutLoadNotices = text => text.replace(LOAD_NOTICE, '')
export const isLoadNotice = line => line.search(LOAD_NOTICE) === 0

/** The command that runs JavaScript on one CPU alone, the same one each time. */
export function nodeOnOneCpu() {
  const [, cpu] = /^Cpus_allowed_list:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8'))
  return ['taskset', '--cpu-list', cpu, process.execPath]
}

/** Another program, which keeps that CPU busy until the mesh stops. It is a guest, so as not to starve other tests' workers. */
export function keepOneCpuBusy(mesh) {
  const source = `for (const end = Date.now() + ${BUSY_MS}; Date.now() < end; );`
  const program = mesh.run([...nodeOnOneCpu(), '-e', source], { detached: true })
  setWorkerPriority(program.process.pid, 'guest')
  return program
}
