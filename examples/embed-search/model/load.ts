// A sentence-embedding model in ONNX, such as all-MiniLM-L6-v2: the mean of its token vectors, scaled to length 1.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Tokenizer } from '@huggingface/tokenizers'
import ort from 'onnxruntime-node'
import type { Embed } from '../pipeline.ts'

const MAX_TOKENS = 256

/** A worker has a device here only if its job asked for one. */
async function openSession(file: string): Promise<ort.InferenceSession> {
  const options = { intraOpNumThreads: 1 }
  if (!process.env.CUDA_VISIBLE_DEVICES) return ort.InferenceSession.create(file, options)
  return ort.InferenceSession.create(file, { ...options, executionProviders: ['cuda'] }).catch((error: Error) => {
    console.error(`The GPU cannot be used, so the model runs on the CPU: ${error.message}`)
    return ort.InferenceSession.create(file, options)
  })
}

/** `dir` has `model.onnx` and `tokenizer.json`. */
export async function loadModel(dir: string): Promise<Embed> {
  const tokenizer = new Tokenizer(
    { ...JSON.parse(readFileSync(join(dir, 'tokenizer.json'), 'utf8')), padding: null },
    {}
  )
  const session = await openSession(join(dir, 'model.onnx'))
  return async text => {
    const all: number[] = tokenizer.encode(text).ids
    const ids = all.length > MAX_TOKENS ? [...all.slice(0, MAX_TOKENS - 1), all.at(-1)!] : all
    const rows: Record<string, number[]> = {
      input_ids: ids,
      attention_mask: ids.map(() => 1),
      token_type_ids: ids.map(() => 0)
    }
    const feeds = session.inputNames.map(name => [
      name,
      new ort.Tensor('int64', BigInt64Array.from(rows[name]!, BigInt), [1, ids.length])
    ])
    const { data, dims } = (await session.run(Object.fromEntries(feeds)))[session.outputNames[0]!]!
    const sums = new Float32Array(dims.at(-1)!)
    for (const [at, value] of (data as Float32Array).entries()) sums[at % sums.length]! += value
    const length = Math.hypot(...sums)
    return sums.map(sum => sum / length)
  }
}
