// What users are told about the files that go with a job, and those that come back.
import { groupBy } from '../../base/collections.js'
import { counted, inBytes, quotedList } from '../../base/format.js'
import { FileNotFoundError } from '../../protocol/errors.js'
import type { ProjectOrder } from '../../protocol/messages/project.js'
import type { Selection } from './selection.js'
import type { Omission } from './survey.js'

const WHY_OMITTED: Record<Omission, string> = {
  outside: 'A link that leads outside the folder is not followed',
  unreadable: 'What this user cannot read, or is writing just now, stays here',
  unusual: 'What is no ordinary file, or has a name that other machines cannot have, stays here'
}

function describeSize({ snapshot }: Selection, { root, shell }: ProjectOrder): string[] {
  const offer = `the job offers ${counted(snapshot.files.size, 'file')} (${inBytes(snapshot.bytes)}) of ${root}.`
  if (shell) return snapshot.files.size > 0 ? [offer] : []
  return [snapshot.isLazy ? `${offer} Each node gets only those that its calls name or open.` : offer]
}

export function describeOffer(selection: Selection, order: ProjectOrder): string[] {
  const omitted = [...groupBy(selection.omitted, ([, why]) => why)].map(
    ([why, entries]) => `${WHY_OMITTED[why]}: ${quotedList(entries.map(([path]) => path))}.`
  )
  const idle = selection.idle.length > 0 ? [`No file that may go matches ${quotedList(selection.idle)}.`] : []
  const namesWholeFolder = !order.globs?.length && order.shell?.words?.some(word => /^\.\/?$/.test(word))
  const whole = namesWholeFolder
    ? [`On the nodes, "." has only the files that the command names. For all, pass --files '**'.`]
    : []
  return [...describeSize(selection, order), ...omitted, ...idle, ...whole]
}

export function changedSinceStart(path: string): FileNotFoundError {
  return new FileNotFoundError(
    `${JSON.stringify(path)} cannot be had as it was when the job started: it has been changed or removed since, or cannot be read.\n` +
      'Run the job again, and leave its files as they are until it ends.'
  )
}

export type Obstacle = 'edited' | 'read-only' | 'unseen' | 'in the way'

const WHY_BESIDE: Record<Obstacle, string> = {
  edited: 'has changed here since the job started',
  'read-only': 'is read-only',
  unseen: 'did not go with the job',
  'in the way': 'cannot be written, since a file, a folder or a link that leads outside is in its way'
}

export function describeBeside(why: Obstacle, moves: [path: string, beside: string][]): string {
  const [[path, beside] = ['', ''], ...others] = moves
  const more = others.length > 0 ? ` The same goes for ${quotedList(others.map(([other]) => other))}.` : ''
  return `${JSON.stringify(path)} ${WHY_BESIDE[why]}, so it is left as it is, and the job's output is in ${JSON.stringify(beside)}.${more}`
}
