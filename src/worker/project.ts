import { quotedList } from '../base/format.js'
import { stringsIn } from '../protocol/mentions.js'
import type { ProjectQuestion } from '../protocol/messages/worker.js'

const MAX_STRINGS_PER_INPUT = 1000

export interface ProjectLine {
  ask(question: ProjectQuestion): Promise<unknown>
  askAndBlock(question: ProjectQuestion): unknown
}

/** A worker's copy of the script's folder. Its node fills it, and is told which files of a large one are wanted. */
export class CallProject {
  /** Some files are here only once they are asked for. */
  isLazy = false
  /** By the running call: the paths that it has opened to add to, and that were not there. */
  readonly appended = new Set<string>()
  #hasToldOfRestart = false

  constructor(private readonly line: ProjectLine) {}

  async open(): Promise<void> {
    this.isLazy = (await this.line.ask({ op: 'show' })) === true
  }

  /** Resolves to how many of these inputs have their files here, which is at least the first. */
  async need(inputs: unknown[]): Promise<number> {
    const names = inputs.map(input => stringsIn(input, MAX_STRINGS_PER_INPUT))
    return (await this.line.ask({ op: 'need', names })) as number
  }

  bringNow(texts: string[], isExact: boolean): void {
    this.line.askAndBlock({ op: 'bring', texts, isExact, blocks: true })
  }

  /** No hook sees what an addon or another program opens. Resolves to whether its complaint names a file that has now come. */
  async bringNamedIn(complaint: string): Promise<boolean> {
    const paths = (await this.line.ask({ op: 'bring', texts: [complaint], isExact: true })) as string[]
    if (paths.length === 0) return false
    if (!this.#hasToldOfRestart)
      console.error(
        `burla-node: a call has failed for want of ${quotedList(paths)}, and starts again now that it is here. To spare it that, put the path in its input.`
      )
    this.#hasToldOfRestart = true
    return true
  }
}
