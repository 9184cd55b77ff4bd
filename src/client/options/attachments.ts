// Which volumes a job uses.
import { posix } from 'node:path'
import type { Code } from '../../protocol/code/code.js'
import { recipes } from '../../protocol/code/recipes.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { DEFAULT_MOUNT, DEFAULT_VOLUME } from '../../protocol/volume-names.js'

const SHARED = { name: DEFAULT_VOLUME, lazy: false }
export const SHARED_BY_PATH = { ...SHARED, isLiteral: true }
const [, FIRST_PART = '', SECOND_PART = ''] = DEFAULT_MOUNT.split('/')
/** As in `join('/workspace', 'shared')`. */
const IN_PARTS = new RegExp(`^${FIRST_PART}[^\\w-]{1,12}${SECOND_PART}(?![\\w-])`)
const LONGEST_SPELLING = 32

/** A spelling that this misses costs a call that starts again, since the worker notices the path itself. */
function spellsDefaultMount(content: Uint8Array): boolean {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.length)
  for (let at = bytes.indexOf(FIRST_PART); at >= 0; at = bytes.indexOf(FIRST_PART, at + 1)) {
    if (IN_PARTS.test(bytes.toString('latin1', at, at + LONGEST_SPELLING))) return true
  }
  return false
}

/** Undefined for anything but a volume. */
export function refOf(value: unknown): Attachment | undefined {
  const recipe = recipes.get(value as object)?.()
  return recipe?.[0] === 'volume' ? { name: recipe[1], lazy: recipe[2].lazy } : undefined
}

export const mountPath = (typed: string): string => posix.normalize(typed).replace(/(?<=.)\/$/, '')

/** Of the handles that a function captures, and by its code. Undefined if it can reach no volume at all. */
export function volumesNamedBy(handles: object[], code: Code, bytes: Uint8Array): Attachment[] | undefined {
  const named = handles.flatMap(handle => refOf(handle) ?? [])
  const takesLibrary = code.refs.some(
    ref => ref.kind === 'function' && ref.loads.some(load => 'source' in load && load.source.type === 'burla')
  )
  const mentions = (word: RegExp): boolean => takesLibrary && code.units.some(unit => word.test(unit.source))
  if (spellsDefaultMount(bytes)) named.unshift(SHARED_BY_PATH)
  if (mentions(/\bshared\b/)) named.push(SHARED)
  const makesItsOwn = code.refs.some(
    ref => ref.kind === 'export' && ref.source.type === 'burla' && ref.path[0] === 'volume'
  )
  return named.length > 0 || makesItsOwn || mentions(/\bvolume\b/) ? named : undefined
}

/** The `volumes` option comes first. The default volume, if it is named, has its own path unless that is taken. */
export function attachmentsOf(
  named: Attachment[] | undefined,
  mounts: Record<string, unknown> = {}
): Attachment[] | undefined {
  const attachments: Attachment[] = Object.entries(mounts).map(([at, volume]) => ({
    ...refOf(volume)!,
    at: mountPath(at),
    isLiteral: true
  }))
  if (!named && attachments.length === 0) return undefined
  for (const volume of named ?? []) {
    const at =
      volume.name === DEFAULT_VOLUME && !attachments.some(other => other.at === DEFAULT_MOUNT)
        ? DEFAULT_MOUNT
        : undefined
    if (at ?? !attachments.some(other => other.name === volume.name))
      attachments.push({ ...volume, at, isLiteral: at ? volume.isLiteral : undefined })
  }
  return attachments
}
