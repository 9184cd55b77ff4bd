// A driver that runs on the mesh: it downloads documents, cuts them down, and hands them to a warm model in batches.
import { createHash } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { FileNotFoundError, gather, Job, remoteClass, remoteFunction, remoteParallelMap, volume } from 'burla-node'
import { decodeText } from '../command-line.ts'

export type Summarise = (text: string) => Promise<{ summary: string; tokens: number }>
export type LoadModel = (file: string) => Promise<Summarise>

export interface Excerpt {
  url: string
  text: string
}

export type Summary = Excerpt & { summary: string; tokens: number; seconds: number }

/** What the driver returns. The batches are jobs of their own, and outlive it. */
export interface Plan {
  batches: Job<Summary[]>[]
  failures: { url: string; reason: string }[]
}

const DOWNLOADS_AT_ONCE = 2
const EXCERPT_WORDS = 200
const BATCH_SIZE = 4

export const files = volume('summarise', { lazy: true })
const cacheName = (url: string): string => `cache/${createHash('sha256').update(url).digest('hex')}`

/** Each download takes at least `pauseMs`, and only so many run at once: together, a limit on the rate. */
async function extract(url: string, pauseMs: number): Promise<void> {
  const isMissing = (error: unknown): false => {
    if (error instanceof FileNotFoundError) return false
    throw error
  }
  if (await files.fetch(cacheName(url)).catch(isMissing)) return
  const pause = sleep(pauseMs)
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(30_000) })
    if (!response.ok) throw new Error(`status ${response.status}`)
    writeFileSync(files.path(cacheName(url)), Buffer.from(await response.arrayBuffer()))
  } finally {
    await pause
  }
}

/** The first words of a page, without its markup. */
export async function transform(url: string): Promise<Excerpt> {
  const page = decodeText(readFileSync(await files.fetch(cacheName(url))))
  const words = page.replace(/<(script|style)\b[^]*?<\/\1>|<[a-z/!][^>]*>/gi, ' ').split(/\s+/)
  return { url, text: words.filter(Boolean).slice(0, EXCERPT_WORDS).join(' ') }
}

/** Resolves to the id of the driver's job, as soon as two nodes have it. */
export async function start(urls: string[], requestsPerSecond: number, loadModel: LoadModel): Promise<string> {
  class Summariser {
    summarise!: Summarise

    async enter(): Promise<void> {
      this.summarise = await loadModel(await files.fetch('model.gguf'))
    }

    async summariseBatch(excerpts: Excerpt[]): Promise<Summary[]> {
      const summaries: Summary[] = []
      for (const excerpt of excerpts) {
        const startMs = performance.now()
        summaries.push({
          ...excerpt,
          ...(await this.summarise(excerpt.text)),
          seconds: (performance.now() - startMs) / 1000
        })
      }
      return summaries
    }
  }
  const summariser = remoteClass(Summariser, { scaledownWindowMs: 30_000 })()

  async function driver(): Promise<Plan> {
    const outcomes = await remoteParallelMap(
      url => extract(url, (1000 * DOWNLOADS_AT_ONCE) / requestsPerSecond),
      urls,
      {
        funcCpu: 0.1,
        maxParallelism: DOWNLOADS_AT_ONCE,
        retries: { maxRetries: 3, initialDelayMs: 500 },
        returnExceptions: true
      }
    )
    const failures = outcomes.flatMap((outcome, at) =>
      outcome instanceof Error ? { url: urls[at]!, reason: outcome.message } : []
    )
    const excerpts = await remoteParallelMap(
      transform,
      urls.filter((_, at) => !(outcomes[at] instanceof Error))
    )
    const batches: Plan['batches'] = []
    for (let at = 0; at < excerpts.length; at += BATCH_SIZE)
      batches.push(await summariser.summariseBatch.spawn(excerpts.slice(at, at + BATCH_SIZE)))
    return { batches, failures }
  }
  return (await remoteFunction(driver).spawn()).id
}

/** From any machine of the mesh. `seconds` run from the first batch's start to the last one's end. */
export async function collect(
  id: string
): Promise<{ summaries: Summary[]; failures: Plan['failures']; seconds: number }> {
  const { batches, failures } = await Job.fromId<Plan>(id).get()
  const summaries = (await gather(batches)).flat()
  const times = (await Promise.all(batches.map(batch => batch.status()))).flatMap(({ createdAt, endedAt }) => [
    +createdAt,
    +endedAt!
  ])
  return { summaries, failures, seconds: (Math.max(...times) - Math.min(...times)) / 1000 }
}
