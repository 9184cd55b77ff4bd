import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { currentCall, remoteParallelMap, volume } from 'burla-node'

export const MIB = 2 ** 20

/** A volume that no other test has. */
export const newVolume = (mesh, options) => volume(`v${randomBytes(4).toString('hex')}`, mesh.options(options))

export const textOf = async (files, name) => readFileSync(await files.fetch(name), 'utf8')
export const namesIn = async (files, folder) => (await files.list(folder)).map(file => file.name)

/** Runs `fn` once on each of `count` nodes of one CPU, and gives the results by node. */
export async function onEachNode(mesh, count, fn, options) {
  const board = mesh.board()
  const meet = async () => {
    board.note(currentCall().node)
    while (board.names().length < count) await new Promise(resolve => setTimeout(resolve, 20))
    return [currentCall().node, await fn()]
  }
  return Object.fromEntries(await remoteParallelMap(meet, Array(count).fill(), mesh.options(options)))
}

/** The files in which a daemon has content, as paths. */
export function contentOf({ home }, dir = home) {
  const paths = existsSync(dir) ? readdirSync(dir, { recursive: true }) : []
  return paths.filter(path => /content\/[0-9a-f]{64}$/.test(path)).map(path => join(dir, path))
}

export const bytesIn = daemon =>
  contentOf(daemon).reduce((sum, path) => sum + (statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0)

export function randomFile(mesh, bytes) {
  const path = join(mesh.dir, `file-${randomBytes(4).toString('hex')}`)
  writeFileSync(path, randomBytes(bytes))
  return path
}

export const keepersOf = async (mesh, { name }) =>
  (await mesh.cli('volume', 'ls', '-v', name, '--json').json()).map(file => file.keepers)

export const volumeCli = (mesh, { name }, ...args) => mesh.cli('volume', ...args, '--volume', name)
export const historyOf = (mesh, files, ...names) => volumeCli(mesh, files, 'history', ...names, '--json').json()
