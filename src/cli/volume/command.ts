import { statSync } from 'node:fs'
import { basename, dirname, join, posix, resolve } from 'node:path'
import type { Command } from 'commander'
import { debugFor } from '../../base/debug.js'
import { inBytes } from '../../base/format.js'
import { notify, printable } from '../../client/terminal.js'
import { byPath } from '../../client/volumes/volume.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { Listed } from '../../protocol/messages/volume-orders.js'
import { DEFAULT_VOLUME, joinPath, pathFrom } from '../../protocol/volume-names.js'
import { chunkFile } from '../../volumes/files/chunks.js'
import { copyIn, filesToPut, hasModeOf, isExecutable } from '../../volumes/files/copy-in.js'
import { fileTimeOf, setFileTime } from '../../volumes/files/times.js'
import { Tree } from '../../volumes/files/tree.js'
import { download, filesAmong, type Incoming, put, removeAll } from '../../volumes/transfer/transfers.js'
import { noSuchFile } from '../../volumes/transfer/words.js'
import { example } from '../help.js'
import { table, when } from '../table.js'
import { restoreFiles, showHistory } from './history.js'
import { type Flags, namedPath, namerOf, reach } from './reach.js'
import { countOf, TransferProgress } from './transfer-progress.js'

const debug = debugFor('cli')

async function listVolumes(flags: Flags): Promise<void> {
  const { transfer, mounted } = await reach(flags)
  const latest = async (): Promise<{ volume: string; files: number; bytes: number }[]> => {
    const all = [...(await transfer.volumes.summaries(undefined)).values()].flat().sort((a, b) => a.time - b.time)
    return [...new Map(all.map(summary => [summary.volume, summary])).values()]
  }
  const volumes = (await (mounted?.summaries() ?? latest()))
    .filter(one => one.files > 0)
    .map(({ volume, files, bytes }) => ({ name: volume, files, bytes }))
    .sort((a, b) => a.name.localeCompare(b.name))
  const rows = volumes.map(({ name, files, bytes }) => [name, files.toLocaleString('en-US'), inBytes(bytes)])
  console.log(
    flags.json
      ? JSON.stringify(volumes)
      : rows.length > 0
        ? table([['VOLUME', 'FILES', 'SIZE'], ...rows])
        : 'No volume has any files.'
  )
}

async function missing({ transfer, mounted }: Awaited<ReturnType<typeof reach>>, path: string): Promise<Error> {
  const { volumes, volume } = transfer
  return noSuchFile(volume, path, mounted ? await mounted.list('') : filesAmong(await volumes.list(volume, '')))
}

async function list(typed: string = '', flags: Flags): Promise<void> {
  const under = pathFrom(typed)
  const reached = await reach(flags)
  const { transfer, mounted } = reached
  const { volumes, volume, warn } = transfer
  const namesOf = namerOf(transfer)
  const listed: (Listed & { keepers?: string[] })[] = mounted
    ? await mounted.list(under)
    : filesAmong(await volumes.list(volume, under, undefined, warn)).map(({ path, file }) => ({ ...file, path }))
  if (under && listed.length === 0) throw await missing(reached, under)
  const files = listed.sort(byPath).map(({ path, bytes, modifiedMs, keepers }) => ({
    name: path,
    bytes,
    modifiedAt: new Date(modifiedMs),
    keepers: namesOf(keepers ?? [])
  }))
  if (flags.json) return console.log(JSON.stringify(files))
  const rows = files.map(file => [
    printable(file.name),
    inBytes(file.bytes),
    when(file.modifiedAt),
    file.keepers.join(', ')
  ])
  console.log(
    rows.length > 0 ? table([['NAME', 'SIZE', 'MODIFIED', 'KEPT ON'], ...rows]) : `The volume ${volume} has no files.`
  )
}

async function putFiles(source: string, typed: string | undefined, flags: Flags): Promise<void> {
  const isFile = statSync(source, { throwIfNoEntry: false })?.isFile()
  const own = basename(resolve(source))
  const name = pathFrom(typed === undefined ? own : isFile && typed.endsWith('/') ? typed + own : typed)
  const files = await filesToPut(source, name, notify)
  const { transfer, mounted } = await reach(flags)
  const progress = new TransferProgress(files.map(file => file.stats.size))
  // `filesToPut` has already shown the user these warnings.
  const warnAgain = (text: string): void => debug('copying %s: %s', source, text)
  await progress.during(
    mounted ? copyIn(mounted.tree, source, name, warnAgain) : put({ ...transfer, onProgress: progress.add }, files)
  )
  progress.report('Stored', flags.json)
}

/** Those that are not there yet, or not as the volume has them. */
async function lacking(tree: Tree, files: Incoming[], progress: TransferProgress): Promise<Incoming[]> {
  const wanted: Incoming[] = []
  for (const incoming of files) {
    const { path, file } = incoming
    const stats = tree.stat(path)
    if (stats?.isDirectory())
      throw new ConfigurationError(`${join(tree.dir, path)} is a folder, and the volume has a file of that name.`)
    const mayBeSame = stats?.isFile() && stats.size === file.bytes && hasModeOf(isExecutable(stats), file)
    if (stats && mayBeSame && (await chunkFile(tree.open(path), file.bytes)).hash === file.hash) {
      if (fileTimeOf(stats) !== file.modifiedMs) setFileTime(join(tree.dir, path), file.modifiedMs)
      progress.add('reused', file.bytes)
      progress.add('files', 1)
    } else wanted.push(incoming)
  }
  return wanted
}

async function getFiles(typed: string, given: string | undefined, flags: Flags): Promise<void> {
  const under = pathFrom(typed)
  const reached = await reach(flags)
  const { transfer, mounted } = reached
  const { volumes, volume, warn } = transfer
  const versions = mounted ? [] : filesAmong(await volumes.list(volume, under, undefined, warn))
  const listed = mounted ? await mounted.list(under) : versions.map(({ path, file }) => ({ path, ...file }))
  if (listed.length === 0) throw await missing(reached, under)
  const isFile = listed[0]!.path === under
  const isFolder =
    given === undefined || /[/\\]$/.test(given) || statSync(given, { throwIfNoEntry: false })?.isDirectory()
  const target = resolve(
    given === undefined || (isFile && isFolder) ? join(given ?? '.', posix.basename(under)) : given
  )
  const [tree, top] = isFile ? [Tree.at(dirname(target)), basename(target)] : [Tree.at(target), '']
  const progress = new TransferProgress(listed.map(file => file.bytes))
  const fromMesh = async (): Promise<void> => {
    const files = versions.map(({ path, file }) => ({
      file,
      path: joinPath(top, path.slice(under.length).replace(/^\//, ''))
    }))
    await download({ ...transfer, onProgress: progress.add }, await lacking(tree, files, progress), {
      tree,
      draftDir: tree.dir
    })
  }
  await progress.during(mounted ? copyIn(tree, join(mounted.tree.dir, under), top, notify) : fromMesh())
  progress.report('Got', flags.json)
}

async function remove(typed: string[], flags: Flags & { recursive?: boolean }): Promise<void> {
  const paths = typed.map(namedPath)
  const reached = await reach(flags)
  const { transfer, mounted } = reached
  const { volumes, volume } = transfer
  for (const path of paths) {
    const [first] = mounted ? await mounted.list(path) : filesAmong(await volumes.list(volume, path))
    if (!first) throw await missing(reached, path)
    if (first.path !== path && !flags.recursive)
      throw new ConfigurationError(
        `${JSON.stringify(path || '/')} is a folder. To remove it with its files, pass --recursive.`
      )
  }
  let files = 0
  for (const path of paths) files += (await (mounted?.remove(path) ?? removeAll(transfer, path))).length
  console.log(flags.json ? JSON.stringify({ files }) : `Removed ${countOf(files)}.`)
}

export function addVolume(program: Command): void {
  const volume = program
    .command('volume')
    .description('list, store, get, remove and restore the files of a volume')
    .addHelpText('after', example('volume put ./scans'))
  const command = (name: string, description: string, usage: string): Command =>
    volume
      .command(name)
      .description(description)
      .option('-v, --volume <name>', 'which volume', DEFAULT_VOLUME)
      .option('--json', 'print JSON')
      .addHelpText('after', example(`volume ${usage}`))
  command('ls', 'show the files in a volume, and the nodes that keep each', 'ls results')
    .argument('[folder]', 'only what is in this folder')
    .option('--all', 'show the volumes instead')
    .action((folder: string | undefined, flags: Flags & { all?: boolean }) =>
      flags.all ? listVolumes(flags) : list(folder, flags)
    )
  command('put', 'store a file or a folder', 'put ./scans --volume raw')
    .argument('<source>', 'on this machine')
    .argument('[name]', 'its name in the volume; / is the top (default: its own name)')
    .action(putFiles)
  command('get', 'copy a file or a folder to this machine', 'get results ./out')
    .argument('<name>', 'in the volume; / is all of it')
    .argument('[target]', 'on this machine (default: its own name, here)')
    .action(getFiles)
  command('rm', 'remove files', 'rm --recursive results')
    .argument('<names...>', 'in the volume')
    .option('-r, --recursive', 'remove folders with their files')
    .action(remove)
  command('history', 'show the replaced, removed and conflicting versions that are still kept', 'history notes.txt')
    .argument('[name]', 'a file or a folder (default: all of the volume)')
    .action(showHistory)
  command('restore', 'bring back a file’s last version, or the files removed from a folder', 'restore results')
    .argument('<name>', 'a file or a folder; / is all of the volume')
    .option('--version <version>', 'as `volume history` shows it; a folder’s files become what they were then')
    .action(restoreFiles)
}
