// Reads the `.dist-info` and `.egg-info` of a folder of packages.
import { existsSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { entriesOf, textOf } from './files.js'

export const METADATA_NAME = /\.(dist|egg)-info$/

export interface Requirement {
  name: string
  /** As it was written. */
  line: string
  /** Only an extra asks for it. */
  isOptional: boolean
}

export interface Distribution {
  /** As `plainName` gives it. */
  name: string
  version: string
  /** Its `.dist-info` or `.egg-info`. */
  info: string
  /** From the folder that has `info`. Empty if the installer has kept no record. */
  recorded: string[]
  /** Its files and folders beside `info`. */
  entries: string[]
  requirements: Requirement[]
  /** Those of its wheel, such as `cp311-cp311-manylinux_2_28_x86_64`. */
  tags: string[]
  /** It was installed from a folder, a file or a URL. */
  isDirect: boolean
}

export const plainName = (name: string): string => name.replace(/[-_.]+/g, '_').toLowerCase()

/** `six.py`, `numpy.libs` and `_cffi_backend.cpython-311-x86_64-linux-gnu.so` each belong to one name. */
export const moduleOf = (entry: string): string => entry.split('.')[0] ?? entry

function fieldsOf(header: string, name: string): string[] {
  return [...header.matchAll(new RegExp(`^${name}: *(.*?)\\r?$`, 'gim'))].map(match => match[1] ?? '')
}

/** The first column of each row. */
export function recordOf(info: string): string[] {
  const rows = textOf(join(info, 'RECORD')).matchAll(/^(?:"((?:[^"]|"")*)"|([^,\r\n]+))/gm)
  const paths = [...rows].map(([, quoted, plain = '']) => quoted?.replaceAll('""', '"') ?? plain)
  return paths.filter(path => !path.includes('__pycache__/'))
}

function requirementOf(line: string): Requirement {
  const [name = ''] = /^[\w.-]+/.exec(line) ?? []
  return { name: plainName(name), line, isOptional: /\bextra\s*==/.test(line) }
}

function read(info: string, siblings: string[]): Distribution {
  const metadata = textOf(join(info, 'METADATA')) || textOf(join(info, 'PKG-INFO'))
  const [header = ''] = metadata.split(/\r?\n\r?\n/, 1)
  const [nameInFile = '', versionInFile = ''] = basename(info).replace(METADATA_NAME, '').split('-')
  const [name = nameInFile] = fieldsOf(header, 'Name')
  const [version = versionInFile] = fieldsOf(header, 'Version')
  const recorded = recordOf(info)
  const declared = recorded.length > 0 ? [] : textOf(join(info, 'top_level.txt')).split(/\s+/)
  const tops = new Set(recorded.map(path => path.split('/', 1)[0]))
  return {
    name: plainName(name),
    version,
    info,
    recorded,
    entries: siblings.filter(entry => tops.has(entry) || declared.includes(moduleOf(entry))),
    requirements: fieldsOf(header, 'Requires-Dist').map(requirementOf),
    tags: fieldsOf(textOf(join(info, 'WHEEL')), 'Tag'),
    isDirect: existsSync(join(info, 'direct_url.json'))
  }
}

/** What is neither metadata nor Python's own bookkeeping. */
export const isImportable = (entry: string): boolean =>
  !METADATA_NAME.test(entry) && !/^\.|^__pycache__$|\.(pth|egg-link|egg)$/.test(entry)

export function distributionsIn(folder: string): Distribution[] {
  const names = entriesOf(folder).map(entry => entry.name)
  const siblings = names.filter(isImportable)
  return names.filter(name => METADATA_NAME.test(name)).map(name => read(join(folder, name), siblings))
}

export const folderOf = ({ info }: Distribution): string => dirname(info)
