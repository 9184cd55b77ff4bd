// Divides all that a script has installed into parts, without hashing the files of any.
import { basename, dirname, join, resolve } from 'node:path'
import * as v from 'valibot'
import { groupBy } from '../../base/collections.js'
import { isAtOrUnder } from '../../base/paths.js'
import { glibcVersion } from '../../machine/platform/libraries.js'
import { platformTag } from '../../protocol/code/platform.js'
import {
  EnvironmentIndex,
  EnvironmentPart,
  INDEX_VERSION,
  type Installation,
  Listing,
  mirrored
} from '../../protocol/messages/environment.js'
import { asLabel } from '../../protocol/messages/fields.js'
import { type CondaPackage, condaPackagesIn } from './conda.js'
import { type Distribution, distributionsIn, folderOf, isImportable, moduleOf } from './distributions.js'
import { entriesOf, Gathering, look, NATIVE_FILE } from './files.js'

/** Workers run their node's copy. */
const OWN_NAME = 'burla_node'
const PLATFORM_MARKER = /;.*\b(sys_platform|platform_system|platform_machine|os_name)\b/
const COMPILED_MODULE = /\.(cpython-[^/]*|abi3)\.so$/
/** Such a wheel has the libraries that it needs, but for the few that every system has. */
const SELF_CONTAINED_TAG = /manylinux|musllinux/

/** How the files of a part are found. */
export const Recipe = v.object({
  trees: v.array(v.string()),
  /** A `.dist-info`, whose record may name more. */
  info: v.optional(v.string()),
  /** A file of `conda-meta`. */
  conda: v.optional(v.string()),
  /** Its compiled files may link to libraries anywhere on this machine. */
  needsLibraries: v.optional(v.boolean())
})
export type Recipe = v.InferOutput<typeof Recipe>

export const Surveyed = v.object({ index: EnvironmentIndex, recipes: v.array(v.tuple([v.string(), Recipe])) })
export type Surveyed = v.InferOutput<typeof Surveyed>

/** The folders that have distributions. All in those of `installed` is installed, whoever owns it. */
export interface PackageFolders {
  installed: string[]
  mixed: string[]
}

type Described = [part: EnvironmentPart, recipe: Recipe]

const condaKey = (name: string): string => `conda:${name}`
const keyOf = ({ info }: Distribution): string => `dist:${info}`
const titleOf = (name: string): string => asLabel(name) ?? 'a package'
const isValid = <Field extends keyof EnvironmentPart>(field: Field, value: EnvironmentPart[Field]): boolean =>
  v.is(EnvironmentPart.entries[field], value)

function programsAmong(paths: string[]): EnvironmentPart['programs'] {
  const programs = paths.filter(path => basename(dirname(path)) === 'bin')
  const pairs = programs.map((path): [string, string] => [basename(path), mirrored(look(path)?.real ?? path)])
  return pairs.filter(pair => isValid('programs', [pair]))
}

async function hasNativeFile(trees: string[]): Promise<boolean> {
  const gathering = new Gathering()
  for (const tree of trees) await gathering.addTree(tree)
  return gathering.files.some(({ path }) => NATIVE_FILE.test(path))
}

/** Only libraries, which others load without importing anything. */
const isLibraryOnly = ({ recorded }: Distribution): boolean =>
  recorded.some(path => NATIVE_FILE.test(path)) && !recorded.some(path => COMPILED_MODULE.test(path))

class Survey {
  readonly #distributions: Distribution[]
  /** By name. The first on the path counts. */
  readonly #byName = new Map<string, Distribution>()
  /** By path: the distributions that have an entry of a folder of packages. */
  readonly #owners: Map<string, { one: Distribution }[]>
  /** Likewise for conda's packages. */
  readonly #condaOwners = new Map<string, CondaPackage>()
  readonly #native = new Set<Distribution>()

  constructor(
    private readonly installation: Installation,
    private readonly folders: PackageFolders,
    private readonly conda: CondaPackage[]
  ) {
    const found = [...folders.mixed, ...folders.installed].flatMap(distributionsIn)
    // In the user's own folder, metadata with no record is that of code which is being worked on.
    const isInstalled = (one: Distribution): boolean =>
      one.recorded.length > 0 || folders.installed.includes(folderOf(one))
    this.#distributions = found.filter(one => isInstalled(one) && one.name !== OWN_NAME)
    for (const one of this.#distributions.toReversed()) this.#byName.set(one.name, one)
    const owned = this.#distributions.flatMap(one => one.entries.map(entry => ({ one, entry })))
    this.#owners = groupBy(owned, ({ one, entry }) => join(folderOf(one), entry))
    for (const one of conda) {
      for (const path of one.files) {
        const [entry] = /^.*?site-packages\/[^/]+/.exec(path) ?? []
        if (entry) this.#condaOwners.set(join(installation.basePrefix, entry), one)
      }
    }
  }

  async parts(): Promise<Described[]> {
    for (const one of this.#distributions) {
      const isForOnePlatform = one.tags.length > 0 && !one.tags.some(tag => tag.endsWith('-any'))
      const hasNative =
        one.recorded.length > 0
          ? one.recorded.some(path => NATIVE_FILE.test(path))
          : await hasNativeFile(this.#treesOf(one))
      if (hasNative || isForOnePlatform) this.#native.add(one)
    }
    const parts = this.#distributions.map(one => this.#ofDistribution(one))
    for (const folder of this.folders.installed) parts.push(...(await this.#ofUnowned(folder)))
    return [...parts, ...this.conda.map(one => this.#ofConda(one))]
  }

  /** A folder that it has to itself is taken whole, with what has been added since. */
  #treesOf(one: Distribution): string[] {
    const paths = one.entries.map(entry => join(folderOf(one), entry))
    return paths.filter(path => one.recorded.length === 0 || this.#owners.get(path)?.length === 1)
  }

  /** Those that no import would bring. */
  #requiredBy({ requirements }: Distribution): Distribution[] {
    return requirements.flatMap(({ name, isOptional }) => {
      const required = this.#byName.get(name)
      if (!required) return []
      const mayBeUsedUnseen = this.#native.has(required) || required.entries.length === 0
      return (isOptional ? isLibraryOnly(required) : mayBeUsedUnseen) ? required : []
    })
  }

  #natureOf(isNative: boolean, folder: string, conda: CondaPackage | undefined): EnvironmentPart['nature'] {
    if (!isNative) return 'pure'
    return conda || isAtOrUnder('/usr/lib', folder) ? 'linked' : 'native'
  }

  #ofDistribution(one: Distribution): Described {
    const folder = folderOf(one)
    const conda = this.#condaOwners.get(one.info)
    const nature = this.#natureOf(this.#native.has(one), folder, conda)
    // One that is not from an index must not be replaced by a stranger's package of the same name.
    const isFromIndex = conda ? conda.isPublic : nature === 'linked' || (!one.isDirect && one.recorded.length > 0)
    // What follows a plus names a build, which another platform does not have.
    const pin = `${one.name}==${one.version.replace(/\+.*/, '')}`
    const absent = one.requirements.filter(({ name, isOptional }) => !isOptional && !this.#byName.has(name))
    const outside = one.recorded.filter(path => /^(\.\.|bin)\//.test(path)).map(path => resolve(folder, path))
    const part = {
      key: keyOf(one),
      title: titleOf(one.name),
      modules: [...new Set(one.entries.map(moduleOf))],
      programs: programsAmong(outside),
      needs: [...new Set(this.#requiredBy(one).map(keyOf)), ...(conda ? [condaKey(conda.name)] : [])],
      nature,
      pin: isFromIndex && isValid('pin', pin) ? pin : undefined,
      elsewhere: absent
        .map(({ line }) => line)
        .filter(line => PLATFORM_MARKER.test(line) && isValid('elsewhere', [line]))
    }
    const needsLibraries = nature !== 'pure' && !conda && !one.tags.some(tag => SELF_CONTAINED_TAG.test(tag))
    return [part, { trees: this.#treesOf(one), info: one.info, needsLibraries }]
  }

  async #ofUnowned(folder: string): Promise<Described[]> {
    const entries = entriesOf(folder).filter(({ name }) => isImportable(name) && moduleOf(name) !== OWN_NAME)
    const unowned = entries.map(({ name }) => join(folder, name)).filter(path => !this.#owners.has(path))
    const parts: Described[] = []
    for (const [module, trees] of groupBy(unowned, path => moduleOf(basename(path)))) {
      const [conda] = trees.flatMap(path => this.#condaOwners.get(path) ?? [])
      const nature = this.#natureOf(await hasNativeFile(trees), folder, conda)
      const key = `module:${join(folder, module)}`
      const needs = conda ? [condaKey(conda.name)] : []
      const part = { key, title: titleOf(module), modules: [module], programs: [], needs, nature, elsewhere: [] }
      parts.push([part, { trees, needsLibraries: nature !== 'pure' && !conda }])
    }
    return parts
  }

  /** What it has in `site-packages` is among the other parts. */
  #ofConda({ name, record, depends, files }: CondaPackage): Described {
    const programs = files.filter(path => /^bin\/[^/]+$/.test(path))
    const part = {
      key: condaKey(name),
      title: titleOf(name),
      modules: [],
      programs: programsAmong(programs.map(path => join(this.installation.basePrefix, path))),
      needs: depends.map(condaKey),
      nature: 'linked' as const,
      elsewhere: []
    }
    return [part, { trees: [], conda: record }]
  }
}

function interpreterPart(isConda: boolean): EnvironmentPart {
  const needs = isConda ? [condaKey('python')] : []
  return {
    key: Listing.interpreter,
    title: 'Python',
    modules: [],
    programs: [],
    needs,
    nature: 'linked',
    elsewhere: []
  }
}

export async function survey(installation: Installation, folders: PackageFolders): Promise<Surveyed> {
  const conda = await condaPackagesIn(installation.basePrefix)
  const described = await new Survey(installation, folders, conda).parts()
  const isConda = conda.length > 0
  const index: EnvironmentIndex = {
    version: INDEX_VERSION,
    platform: platformTag(),
    glibc: await glibcVersion(),
    executable: mirrored(installation.executable),
    prefix: mirrored(installation.prefix),
    basePrefix: mirrored(installation.basePrefix),
    sites: installation.sites.map(mirrored),
    isConda,
    parts: [interpreterPart(isConda), ...described.map(([part]) => part)]
  }
  return { index, recipes: described.map(([part, recipe]) => [part.key, recipe]) }
}
