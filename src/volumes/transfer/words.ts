// What users are told about a volume's files.
import { posix } from 'node:path'
import { closest } from 'fastest-levenshtein'
import { counted, quotedList } from '../../base/format.js'
import { FileNotFoundError } from '../../protocol/errors.js'
import { JOBS_VOLUME } from '../../protocol/messages/project.js'
import { DEFAULT_VOLUME } from '../../protocol/volume-names.js'
import { type Clash, KEEP_HISTORY_DAYS } from '../versions.js'

const MOST_NAMES = 3

const quoted = (paths: string[]): string => quotedList(paths, MOST_NAMES)

/** A command about that volume, as the user would type it. */
export const commandFor = (volume: string, words: string): string =>
  `\`burla-node volume ${words}${volume === DEFAULT_VOLUME ? '' : ` --volume ${volume}`}\``

export function describeConflicts(volume: string, paths: string[]): string {
  return (
    `The volume ${volume} has a conflict at ${quoted(paths)}: two writers did not see each other's change. ` +
    `The later write has the name, and ${commandFor(volume, 'history NAME')} shows what is kept of the other.`
  )
}

export const describeRivals = (paths: string[]): string =>
  `Two calls have written ${quoted(paths)} differently, and the last to end has replaced the other's. Give each call a file of its own.`

export function describeClash(volume: string, clash: Clash, paths: string[]): string {
  if (volume === JOBS_VOLUME) return describeRivals(paths.map(path => path.slice(path.indexOf('/') + 1)))
  if (clash === 'spared')
    return `A removal has left ${quoted(paths)} in the volume ${volume}, since another writer had changed it meanwhile.`
  return (
    `The volume ${volume} has had a conflict at ${quoted(paths)}: a write has replaced a version that its writer had not seen. ` +
    `That one is kept for ${KEEP_HISTORY_DAYS} days: see ${commandFor(volume, 'history NAME')}.`
  )
}

function remedyFor(absent: string[]): string {
  if (absent.length > 0) return `Switch on ${absent.join(' or ')}`
  return 'Its copies are damaged or gone. Store it again, bring an earlier version back with `burla-node volume restore`'
}

/** `absent` names the nodes that keep it and are out of reach. */
export function outOfReach(path: string, absent: string[]): FileNotFoundError {
  return new FileNotFoundError(
    `${JSON.stringify(path)} is in the volume, but no node that can be reached has its content.\n` +
      `${remedyFor(absent)}, or remove it with \`burla-node volume rm\`.`
  )
}

export function describeGaps(volume: string, paths: string[], absent: string[]): string {
  const remedy = absent.length > 0 ? `Switch on ${absent.join(' or ')}.` : 'The copies are damaged or gone.'
  return (
    `No node in reach has the content of ${counted(paths.length, 'file')} of the volume ${volume}: ${quoted(paths)}. ` +
    `Calls can write to the volume, but cannot read these. ${remedy}`
  )
}

/** A sentence on the file that was most likely meant. One of the same name in another folder is the likeliest. */
export function describeNearest(volume: string, path: string, files: { path: string }[]): string {
  const existing = files.map(file => file.path)
  if (existing.length === 0) return `The volume ${volume} has no files.`
  const namesakes = existing.filter(other => posix.basename(other) === posix.basename(path))
  const nearest = closest(path, namesakes.length > 0 ? namesakes : existing)
  return `The nearest file in the volume ${volume} is ${JSON.stringify(nearest)}.`
}

/** `existing` are the volume's files. */
export function noSuchFile(volume: string, path: string, existing: { path: string }[] = []): FileNotFoundError {
  if (!path) return new FileNotFoundError(`the volume ${volume} has no files.`)
  const hint = existing.length > 0 ? `\n${describeNearest(volume, path, existing)}` : ''
  return new FileNotFoundError(`the volume ${volume} has no file or folder ${JSON.stringify(path)}.${hint}`)
}

export const describeUnclear = (volume: string): string =>
  `a call has failed, and its files in the volume ${volume} cannot be told from those of the calls beside it in its worker, so some of them may be stored. Give each call files of its own, and ask the volume for the \`path\` of each that another program or a native library writes.`
