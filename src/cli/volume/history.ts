import { inBytes } from '../../base/format.js'
import { printable } from '../../client/terminal.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { pathFrom } from '../../protocol/volume-names.js'
import { historyOf, labelOf, restore } from '../../volumes/transfer/history.js'
import type { Transfer } from '../../volumes/transfer/transfers.js'
import { noSuchFile } from '../../volumes/transfer/words.js'
import { table, when } from '../table.js'
import { type Flags, namedPath, namerOf, reach } from './reach.js'
import { countOf } from './transfer-progress.js'

async function reachHistory(flags: Flags): Promise<Transfer> {
  const { transfer, mounted } = await reach(flags)
  if (!mounted) return transfer
  throw new ConfigurationError('volumes in a mounted folder (--nfs) have no history. Use the file server’s backups.')
}

export async function showHistory(typed: string = '', flags: Flags): Promise<void> {
  const under = pathFrom(typed)
  const transfer = await reachHistory(flags)
  const histories = await historyOf(transfer, under)
  if (under && histories.length === 0) throw noSuchFile(transfer.volume, under)
  const namesOf = namerOf(transfer)
  const versions = histories
    .flatMap(history => history.earlier)
    .map(({ version, state, holders }) => ({
      name: version.path,
      version: labelOf(version),
      state,
      bytes: version.file.bytes,
      modifiedAt: new Date(version.file.modifiedMs),
      keptUntil: new Date(version.keptUntilMs ?? 0),
      keepers: namesOf(holders)
    }))
    // The sort is stable, so each file's newest stays first.
    .sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name))
  if (flags.json) return console.log(JSON.stringify(versions))
  if (versions.length === 0) return console.log(`No earlier version of ${JSON.stringify(under || '/')} is kept.`)
  const rows = versions.map(one => [
    printable(one.name),
    one.version,
    one.state,
    inBytes(one.bytes),
    when(one.modifiedAt),
    when(one.keptUntil),
    one.keepers.join(', ') || 'nodes that are off'
  ])
  console.log(table([['NAME', 'VERSION', 'STATE', 'SIZE', 'MODIFIED', 'KEPT UNTIL', 'KEPT ON'], ...rows]))
}

export async function restoreFiles(typed: string, flags: Flags & { version?: string }): Promise<void> {
  const top = namedPath(typed)
  const { length: files } = await restore(await reachHistory(flags), top, flags.version)
  if (flags.json) console.log(JSON.stringify({ files }))
  else console.log(files > 0 ? `Restored ${countOf(files)}.` : 'The volume has that version already.')
}
