// Texts become shards of passages, a warm model turns those into shards of vectors, and the client searches them.
import { readFileSync, writeFileSync } from 'node:fs'
import { NoCapacityError, remoteClass, remoteParallelMap, volume } from 'burla-node'
import { decodeText } from '../command-line.ts'

export type Embed = (text: string) => Promise<Float32Array>
export type LoadModel = (dir: string) => Promise<Embed>

export interface Hit {
  score: number
  document: string
  text: string
}

const PASSAGE_WORDS = 120
const SHARD_PASSAGES = 64

/** Lazy, so that each worker gets the model and its own shards, and not all the others. */
export const files = volume('embed-search', { lazy: true })

/** Whole sentences, up to about `PASSAGE_WORDS` words. */
export function passagesOf(text: string): string[] {
  const passages: string[][] = [[]]
  for (const word of text.split(/\s+/).filter(Boolean)) {
    const last = passages.at(-1)!
    const isFull = last.length >= 2 * PASSAGE_WORDS || (last.length >= PASSAGE_WORDS && /[.!?]$/.test(last.at(-1)!))
    if (isFull) passages.push([word])
    else last.push(word)
  }
  return passages.filter(words => words.length > 0).map(words => words.join(' '))
}

/** Returns the names of the document's shards. */
async function prepare([document, number]: [string, number]): Promise<string[]> {
  const passages = passagesOf(decodeText(readFileSync(await files.fetch(`documents/${document}`))))
  return Array.from({ length: Math.ceil(passages.length / SHARD_PASSAGES) }, (_, at) => {
    const shard = `${number}-${at}`
    const texts = passages.slice(at * SHARD_PASSAGES, (at + 1) * SHARD_PASSAGES)
    writeFileSync(files.path(`index/${shard}.json`), JSON.stringify({ document, texts }))
    return shard
  })
}

const readShard = (path: string): { document: string; texts: string[] } => JSON.parse(readFileSync(path, 'utf8'))

function embedderFor(loadModel: LoadModel) {
  return class Embedder {
    embed!: Embed

    /** Once for each worker. */
    async enter(): Promise<void> {
      this.embed = await loadModel(await files.fetch('model'))
    }

    async embedShard(shard: string): Promise<number> {
      const vectors: Uint8Array[] = []
      for (const text of readShard(await files.fetch(`index/${shard}.json`)).texts)
        vectors.push(new Uint8Array((await this.embed(text)).buffer))
      writeFileSync(files.path(`index/${shard}.f32`), Buffer.concat(vectors))
      return vectors.length
    }
  }
}

/** `documents` are names under `documents/` in the volume. */
export async function buildIndex(
  documents: string[],
  loadModel: LoadModel
): Promise<{ shards: string[]; passages: number }> {
  await files.remove('index')
  const shards = (
    await remoteParallelMap(
      prepare,
      documents.map((name, at): [string, number] => [name, at])
    )
  ).flat()
  const embedAll = async (funcGpu: number): Promise<number[]> => {
    const embedder = remoteClass(embedderFor(loadModel), { funcGpu })()
    return embedder.embedShard.map(shards).finally(() => embedder.close())
  }
  const counts = await embedAll(1).catch(error =>
    error instanceof NoCapacityError ? embedAll(0) : Promise.reject(error)
  )
  return { shards, passages: counts.reduce((sum, count) => sum + count, 0) }
}

export const similarity = (a: Float32Array, b: Float32Array): number =>
  a.reduce((sum, value, at) => sum + value * b[at]!, 0)
export const best = (hits: Hit[], count: number): Hit[] => hits.sort((a, b) => b.score - a.score).slice(0, count)

/** On the client, a shard at a time. */
export async function search(shards: string[], query: Float32Array, count: number): Promise<Hit[]> {
  const dir = shards.length > 0 ? await files.fetch('index') : ''
  let hits: Hit[] = []
  for (const shard of shards) {
    const { document, texts } = readShard(`${dir}/${shard}.json`)
    const vectors = new Float32Array(new Uint8Array(readFileSync(`${dir}/${shard}.f32`)).buffer)
    hits = best(
      [
        ...hits,
        ...texts.map((text, at) => ({ score: similarity(query, vectors.subarray(at * query.length)), document, text }))
      ],
      count
    )
  }
  return hits
}
