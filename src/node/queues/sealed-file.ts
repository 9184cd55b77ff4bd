import { readFileSync } from 'node:fs'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { checksum } from '../../protocol/hash.js'

const debug = debugFor('queue')

/** As in the file, where the largest safe integer stands for no limit. */
const finite = (_key: string, value: unknown): unknown => (value === Infinity ? Number.MAX_SAFE_INTEGER : value)
const sealOf = (content: object): string => checksum(Buffer.from(JSON.stringify(content, finite))).toString('hex')

/** A small JSON file with a checksum, since a changed digit leaves JSON valid. Its earlier versions had none. */
export class SealedFile<Content extends object> {
  readonly #file: StoredFile<object>

  constructor(
    private readonly path: string,
    private readonly version: number,
    private readonly schema: v.GenericSchema<unknown, Content>
  ) {
    this.#file = new StoredFile(path, version, v.object({}), '')
  }

  /** Undefined if it is missing or damaged. Throws if it is of a later release. */
  read(): { content: Content; isSealed: boolean } | undefined {
    const { version, checksum: seal, ...content } = this.#parse()
    // A matching seal makes any other version number the damage.
    const matches = seal === sealOf({ version: this.version, ...content })
    if (!matches && typeof version === 'number' && version > this.version)
      throw new ConfigurationError(`${this.path} has format ${version}, from a newer burla-node. Upgrade this one.`)
    const isEarlier = seal === undefined && typeof version === 'number' && version < this.version
    const result = v.safeParse(this.schema, content)
    if (!result.success || !(matches || isEarlier)) return undefined
    return { content: result.output, isSealed: matches && version === this.version }
  }

  write(content: Content): void {
    this.#file.write(this.#sealed(content))
  }

  writeIfPossible(content: Content): void {
    this.#file.writeIfPossible(this.#sealed(content))
  }

  #sealed(content: Content): object {
    return { ...content, checksum: sealOf({ version: this.version, ...content }) }
  }

  #parse(): Record<string, unknown> {
    try {
      return { ...(JSON.parse(readFileSync(this.path, 'utf8')) as object) }
    } catch (error) {
      const isLost = error instanceof SyntaxError || codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO'
      if (!isLost) throw error
      // The parser's error quotes the file, which may hold a job's environment.
      debug('%s cannot be read: %s', this.path, codeOf(error) ?? 'it is not JSON')
      return {}
    }
  }
}
