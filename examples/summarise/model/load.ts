// A chat model in a GGUF file. It always picks the likeliest token, so a run can be checked against another.
import type { Summarise } from '../pipeline.ts'

const MAX_TOKENS = 60

export async function loadModel(file: string): Promise<Summarise> {
  const { getLlama, LlamaChatSession } = await import('node-llama-cpp')
  const llama = await getLlama({ gpu: false, build: 'never', maxThreads: 1 })
  const model = await llama.loadModel({ modelPath: file })
  const sequence = (await model.createContext({ contextSize: 1024 })).getSequence()
  return async text => {
    await sequence.clearHistory()
    const session = new LlamaChatSession({
      contextSequence: sequence,
      systemPrompt: 'You summarise texts in one sentence.'
    })
    const before = sequence.tokenMeter.usedOutputTokens
    const summary = await session.prompt(`${text}\n\nSummarise the text above in one sentence.`, {
      maxTokens: MAX_TOKENS,
      temperature: 0
    })
    session.dispose()
    return { summary: summary.trim(), tokens: sequence.tokenMeter.usedOutputTokens - before }
  }
}
