// Searches a folder of texts by meaning.
import assert from 'node:assert/strict'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodeText, oneLine, positive, quit, readArguments, secondsSince } from '../command-line.ts'
import { loadModel } from './model/load.ts'
import { best, buildIndex, files, type Hit, passagesOf, search, similarity } from './pipeline.ts'

const USAGE = 'Usage: embed-search FOLDER QUERY... --model FOLDER [--top 3] [--check]'
const { flags, names } = readArguments(USAGE, {
  model: { type: 'string' },
  top: { type: 'string', default: '3' },
  check: { type: 'boolean' }
})
const [folder, ...queries] = names as [string, ...string[]]
const count = Math.ceil(positive('top', flags.top))
if (!flags.model || queries.length === 0) quit(USAGE, 2)

// What is in the volume already does not travel again.
for (const name of ['model.onnx', 'tokenizer.json']) {
  const found = [join(flags.model, name), join(flags.model, 'onnx', name)].find(existsSync)
  await files.put(found ?? quit(`${flags.model} has no ${name}, nor onnx/${name}.`), `model/${name}`)
}
await files.put(folder, 'documents')
const stored = (await files.list('documents')).map(({ name }) => name.slice('documents/'.length))
const documents = stored.filter(name => /\.(txt|md)$/i.test(name) && existsSync(join(folder, name)))
if (documents.length === 0) quit(`${folder} is no folder with .txt or .md files.`)

let startMs = performance.now()
const { shards, passages } = await buildIndex(documents, loadModel)
console.error(`Embedded ${passages} passages of ${documents.length} documents, in ${secondsSince(startMs)} s.`)

const embed = await loadModel(await files.fetch('model'))
const answers = new Map<Float32Array, Hit[]>()
for (const query of queries) {
  const vector = await embed(query)
  answers.set(vector, await search(shards, vector, count))
  console.log(`\n${query}`)
  for (const { score, document, text } of answers.get(vector)!)
    console.log(`  ${score.toFixed(3)}  ${oneLine(document)}: ${oneLine(text)}`)
}

if (flags.check) {
  startMs = performance.now()
  const all: (Omit<Hit, 'score'> & { vector: Float32Array })[] = []
  for (const document of documents)
    for (const text of passagesOf(decodeText(readFileSync(join(folder, document)))))
      all.push({ document, text, vector: await embed(text) })
  assert.equal(all.length, passages)
  for (const [query, hits] of answers) {
    const serial = best(
      all.map(({ vector, ...passage }) => ({ ...passage, score: similarity(query, vector) })),
      count
    )
    assert.deepEqual(
      hits.map(hit => hit.text),
      serial.map(hit => hit.text)
    )
  }
  console.error(`\nA serial run finds the same passages, and took ${secondsSince(startMs)} s.`)
}
