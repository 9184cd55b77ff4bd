import { stripVTControlCharacters } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
import { present } from '../../base/invariant.js'
import { type Engine, engineMessage } from '../../machine/docker-engine.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { builtName, type ImageRecipe } from '../../protocol/messages/blob.js'
import type { ImageCopy } from '../../protocol/messages/lease.js'
import { eventsOf, type ImageFetcher } from './image-fetcher.js'

const MAX_PRINTED_CHARS = 3000

/** Builds images from recipes in this node's engine. */
export class ImageBuilder {
  /** By name. A build goes on when its asker leaves, so that the next one need not start again. */
  readonly #underWay = new Map<string, Promise<ImageCopy>>()

  constructor(
    private readonly engine: Engine,
    private readonly fetcher: ImageFetcher
  ) {}

  async build(
    { base, steps }: ImageRecipe,
    asker: string,
    signal: AbortSignal
  ): Promise<{ name: string; copy: ImageCopy }> {
    const baseId = await this.fetcher
      .ensure(base, asker, signal, () => {})
      .catch((cause: unknown) => {
        throw new ConfigurationError(`the image cannot be built, since ${engineMessage(cause)}.`, { cause })
      })
    const name = builtName(base.copy?.id ?? baseId.replace('sha256:', ''), steps)
    const start = (): Promise<ImageCopy> =>
      this.#findOrBuild(name, [`FROM ${baseId}`, ...steps]).finally(() => this.#underWay.delete(name))
    return { name, copy: await getOrAdd(this.#underWay, name, start) }
  }

  async #findOrBuild(name: string, lines: string[]): Promise<ImageCopy> {
    const known = await this.engine.find(name)
    if (known) return known
    const { default: tar } = await import('tar-stream')
    const context = tar.pack()
    context.entry({ name: 'Dockerfile' }, `${lines.join('\n')}\n`)
    context.finalize()
    let printed = ''
    try {
      const events = eventsOf(await this.engine.docker.buildImage(context, { t: name, forcerm: true }))
      for await (const { stream = '' } of events) printed = (printed + stream).slice(-MAX_PRINTED_CHARS)
    } catch (cause) {
      const why = engineMessage(cause).slice(-MAX_PRINTED_CHARS)
      const output = stripVTControlCharacters(printed).trim()
      throw new ConfigurationError(`the image cannot be built: ${why}\n${output}`.trim(), { cause })
    }
    return present(await this.engine.find(name), 'a build that has ended well has made its image')
  }
}
