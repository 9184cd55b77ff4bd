// Remembers which libraries compiled files load. Asking the system takes a quarter of a second for Python's own alone.
import * as v from 'valibot'
import type { Cache } from '../../machine/home/cache.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { librariesOf, librarySearch } from '../../machine/platform/libraries.js'
import { contentHash } from '../../protocol/hash.js'
import { look } from './files.js'

const Linked = v.object({ libraries: v.array(v.string()), stamp: v.string() })

function stampOf(paths: string[]): string {
  const looks = paths.map(path => {
    const { ino, size, mtimeMs } = look(path)?.stats ?? {}
    return [path, ino, size, mtimeMs]
  })
  return contentHash(JSON.stringify(looks))
}

/** It asks again once any of the files or libraries has changed, or where the system looks for those. */
export async function linkedLibrariesOf(files: string[], cache: Cache): Promise<string[]> {
  const name = `linked-${contentHash(librarySearch() + stampOf(files))}`
  const note = new StoredFile(cache.pathOf(name), 1, Linked, 'Delete it.')
  const known = cache.touch(name) ? note.readIfIntact() : undefined
  if (known && known.stamp === stampOf(known.libraries)) return known.libraries
  const libraries = await librariesOf(files)
  // None may also mean that the system could not be asked.
  if (libraries.length > 0) note.writeIfPossible({ libraries, stamp: stampOf(libraries) })
  return libraries
}
