// What is said about a script's Python environment. spec/environment.md explains it.
import * as v from 'valibot'
import { hash, label, list, peerId, positive, request, text } from './fields.js'
import { Content, filePath, MAX_PARTS } from './volume.js'

export const INDEX_VERSION = 1
export const MAX_ENVIRONMENT_PARTS = 20_000

/** The listings that are not those of a package. */
export const Listing = { metadata: '.metadata', interpreter: '.interpreter', libc: '.libc', table: '.table' } as const
export const OWN_PREFIX = 'own:'
/** In a listing, shared libraries are under these by the names that programs ask for. */
export const LibraryFolder = { system: '.libraries/system', private: '.libraries/private' } as const

/** A path of the client's machine as listings have it. `C:\lab` is `C/lab`. */
export const mirrored = (path: string): string =>
  (/^(\w:|\\\\)/.test(path) ? path.replace(':', '').replaceAll('\\', '/') : path).replace(/^\/+/, '')

const texts = v.array(text)

/** One entry of the script's `sys.path`, or another folder that it has modules from. */
const ImportFolder = v.object({
  path: text,
  /** Of Python's own library, of packages, `inside` one of those, or any other. `archive` is a zip file. */
  kind: v.picklist(['standard', 'installed', 'inside', 'own', 'archive']),
  isOnPath: v.boolean(),
  /** For an `own` one: the files and folders in it that can be imported. */
  entries: v.optional(texts, []),
  /** For an `own` one: it has the metadata of distributions too. */
  hasMetadata: v.optional(v.boolean(), false)
})

/** Where a script's imports look. */
export const Imports = v.object({
  folders: v.array(ImportFolder),
  /** Modules that an editable install finds off the path, each with its file or folder. */
  placed: v.array(v.tuple([text, text])),
  /** Modules in a folder of the path that lies inside a package, each with the name of that package. */
  aliases: v.array(v.tuple([text, text]))
})
export type Imports = v.InferOutput<typeof Imports>

/** What a script knows of its interpreter. */
export const Installation = v.object({
  executable: text,
  prefix: text,
  basePrefix: text,
  /** The folders of the standard library, and of its headers. */
  standard: texts,
  /** Those whose `.pth` files it has run. */
  sites: texts
})
export type Installation = v.InferOutput<typeof Installation>

/** What a node gets all at once: a distribution, one of conda's packages, or what nobody owns in `site-packages`. */
export const EnvironmentPart = v.object({
  /** The name of its listing. */
  key: text,
  /** For messages. */
  title: label,
  /** The modules whose import needs it. */
  modules: texts,
  /** The commands that it installs, each with its file. */
  programs: v.array(v.tuple([v.pipe(v.string(), v.regex(/^\w[\w.+-]{0,200}$/)), filePath])),
  /** The parts that it cannot do without. */
  needs: texts,
  /** A `native` one works on its own platform, and a `linked` one also needs libraries that lie elsewhere. */
  nature: v.picklist(['pure', 'native', 'linked']),
  /** Given if an index has it, as `name==version`. */
  pin: v.optional(v.pipe(v.string(), v.regex(/^\w[\w.-]*==\d[\w.!+-]*$/))),
  /** Its requirements for other platforms, which the client lacks. */
  elsewhere: v.array(v.pipe(v.string(), v.regex(/^\w[^@\n]*$/)))
})
export type EnvironmentPart = v.InferOutput<typeof EnvironmentPart>

export const EnvironmentIndex = v.object({
  version: v.literal(INDEX_VERSION),
  /** As `platformTag` gives it. */
  platform: label,
  glibc: v.optional(label),
  executable: filePath,
  prefix: v.union([v.literal(''), filePath]),
  basePrefix: v.union([v.literal(''), filePath]),
  sites: v.array(filePath),
  /** Its packages are built for its own interpreter's libraries. */
  isConda: v.boolean(),
  parts: list(EnvironmentPart, MAX_ENVIRONMENT_PARTS)
})
export type EnvironmentIndex = v.InferOutput<typeof EnvironmentIndex>

/** Every listing of an environment that is stored with a queue, by its name. */
export const ListingTable = v.object({
  version: v.literal(INDEX_VERSION),
  listings: v.array(v.tuple([text, Content]))
})

/** What a node is told of an environment. */
export const EnvironmentSpec = v.object({
  /** The script's peer, and the id under which it offers this. */
  lender: peerId,
  offer: hash,
  /** Stands for the client's machine. */
  machine: hash,
  /** Another whenever the installed files may have changed. */
  survey: hash,
  index: Content,
  /** Given for a queue, whose nodes keep all of it. */
  table: v.optional(Content)
})
export type EnvironmentSpec = v.InferOutput<typeof EnvironmentSpec>

/** One run of an installer. */
export const Install = v.object({
  /** The lines of a requirements file. */
  requirements: texts,
  flags: texts,
  env: v.array(v.tuple([text, text]))
})
export type Install = v.InferOutput<typeof Install>

export const OwnEnvironment = v.object({
  /** In their order. There are none in a container, whose image has the packages. */
  installs: list(Install, 256),
  /** In a container: a command that is given the worker's own as its last arguments. */
  entrypoint: texts,
  /** The function is for another version of Python than the script's. */
  isOtherPython: v.boolean()
})
export type OwnEnvironment = v.InferOutput<typeof OwnEnvironment>

/** From a node, to the script whose environment it needs. */
export const ENVIRONMENT_REQUESTS = {
  list: request({ offer: hash, name: text }, v.object({ listing: v.optional(Content) })),
  locate: request(
    { offer: hash, listing: hash, hashes: list(hash, MAX_PARTS) },
    v.object({ turn: positive, holders: v.array(peerId) })
  ),
  got: request({ turn: positive, hashes: list(hash, MAX_PARTS) }, v.object({}))
}

/** From a process of a worker, to its node. */
export const EnvironmentAsk = v.variant('op', [
  v.object({ op: v.literal('import'), name: text }),
  v.object({ op: v.literal('program'), name: text }),
  v.object({ op: v.literal('own'), path: text })
])
export type EnvironmentAsk = v.InferOutput<typeof EnvironmentAsk>
