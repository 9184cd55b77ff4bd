// Which volumes a job uses.
import { posix } from 'node:path'
import type { Code } from '../../protocol/code/code.js'
import { recipes } from '../../protocol/code/recipes.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { DEFAULT_MOUNT, DEFAULT_VOLUME } from '../../protocol/volume-names.js'

const SHARED = { name: DEFAULT_VOLUME, lazy: false }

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
  if (Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(DEFAULT_MOUNT))
    named.unshift({ ...SHARED, isLiteral: true })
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
    at: mountPath(at)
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
