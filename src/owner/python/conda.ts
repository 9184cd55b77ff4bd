// Reads what conda has recorded of an environment. Its packages link to libraries that other packages own.
import { join } from 'node:path'
import * as v from 'valibot'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { librariesNamedBy } from '../../machine/platform/elf.js'
import { entriesOf, NATIVE_FILE, textOf } from './files.js'

const debug = debugFor('owner')

/** A package of any other channel may share its name with a stranger's on PyPI. */
const PUBLIC_CHANNEL = /(^|\/)(conda-forge|bioconda|pytorch|defaults|pkgs\/main)(\/[\w-]+)?\/?$/
/** Compiled bytecode, and what only a compiler or a reader wants. */
const NOT_FOR_RUNNING = /__pycache__\/|\.a$|^(share\/(doc|man|info|gtk-doc)|man|etc\/conda\/test-files)\//

const Record = v.object({
  name: v.string(),
  channel: v.nullish(v.string(), ''),
  depends: v.nullish(v.array(v.string()), []),
  files: v.nullish(v.array(v.string()), [])
})

export interface CondaPackage {
  name: string
  /** Its file in `conda-meta`. */
  record: string
  /** The names of other packages. */
  depends: string[]
  /** From the environment's folder. */
  files: string[]
  isPublic: boolean
}

export const condaMetaOf = (prefix: string): string => join(prefix, 'conda-meta')

export function readCondaPackage(record: string): CondaPackage | undefined {
  try {
    const { name, channel, depends, files } = v.parse(Record, JSON.parse(textOf(record)))
    return {
      name,
      record,
      depends: depends.map(line => line.split(/[\s<>=!~[]/, 1)[0] ?? ''),
      files: files.filter(path => !NOT_FOR_RUNNING.test(path)),
      isPublic: PUBLIC_CHANNEL.test(channel)
    }
  } catch (error) {
    debug('cannot read the conda package %s: %s', record, error)
    return undefined
  }
}

/** A package may leave optional libraries for another to install, and still be linked to them. */
async function addLinked(prefix: string, packages: CondaPackage[]): Promise<void> {
  const owners = new Map<string, string>()
  for (const { name, files } of packages) {
    for (const path of files.filter(one => one.startsWith('lib/') && NATIVE_FILE.test(one))) owners.set(path, name)
  }
  for (const one of packages) {
    const compiled = one.files.filter(path => NATIVE_FILE.test(path) || path.startsWith('bin/'))
    const libraries = compiled.flatMap(path => librariesNamedBy(join(prefix, path)))
    const linked = libraries.flatMap(library => owners.get(`lib/${library}`) ?? [])
    one.depends = [...new Set([...one.depends, ...linked])]
    await yieldIfBusy()
  }
}

/** Empty unless conda has made that environment. */
export async function condaPackagesIn(prefix: string): Promise<CondaPackage[]> {
  const dir = condaMetaOf(prefix)
  const packages: CondaPackage[] = []
  for (const { name } of entriesOf(dir)) {
    const one = name.endsWith('.json') ? readCondaPackage(join(dir, name)) : undefined
    if (one) packages.push(one)
    await yieldIfBusy()
  }
  await addLinked(prefix, packages)
  return packages
}
