/* eslint-disable no-control-regex */
import { KIB, MAX_LOG_LINE_CHARS } from '../../protocol/limits.js'

/** A shorter line that nobody has seen as a bar keeps all that was written to it. */
const EXACT_CHARS = KIB
const MAX_ROWS = 24
const MAX_ROW_CHARS = 400

const MAY_REDRAW = /[\r\x1b]/
const TO_FIRST_COLUMN = /\x1b\[[01]?G/g
const VERTICAL_MOVE = /(\n|\x1b\[\d*[AF])/
const UP = /^\x1b\[(\d*)[AF]$/
const CONTROLS = /\x1b\[[0-?]*[ -/]*[@-~]?|\p{Cc}/gu

export const isPlainLines = (text: string): boolean => text.endsWith('\n') && !MAY_REDRAW.test(text)

const lastDrawn = (row: string): string => row.split('\r').findLast(drawn => drawn !== '') ?? ''

const plainText = (row: string): string => lastDrawn(row).replaceAll('\t', ' ').replace(CONTROLS, '').trimEnd()

/** What one source of a call has printed, and may still change: a line, or several if it moves the cursor up. */
export class Draft {
  /** Never empty. A row has `\r` wherever the cursor went back to its start. */
  #rows = ['']
  #cursor = 0
  /** The cursor has gone back or up, so the rows are a bar. */
  isBar = false
  /** Only how the rows look last is kept. */
  #isCondensed = false

  get isEmpty(): boolean {
    return this.#rows.length === 1 && this.#rows[0] === ''
  }

  /** Returns the text that is final now. */
  write(text: string): string {
    const isPlain = !this.isBar && !MAY_REDRAW.test(text)
    const finished = isPlain ? this.#writePlain(text) : this.#writeWithMoves(text)
    if (this.#rows[this.#cursor]!.length < MAX_LOG_LINE_CHARS) return finished
    this.#isCondensed ||= this.isBar
    // With no line break added, so that the pieces of a long line join up again where they are printed.
    return finished + this.#take()
  }

  /** The rows of the bar as they look now, with nothing that acts on a terminal. */
  show(): string[] {
    if (!this.isBar) return []
    this.#isCondensed = true
    return this.#rows.map(row => plainText(row).slice(0, MAX_ROW_CHARS).toWellFormed()).filter(Boolean)
  }

  /** Returns the rest, as whole lines. A bar that has erased itself leaves none. */
  end(): string {
    const isErased = this.isBar && !this.#rows.some(plainText)
    const text = this.#take()
    return text && !isErased ? `${text}\n` : ''
  }

  #writePlain(text: string): string {
    const whole = text.lastIndexOf('\n') + 1
    const finished = whole > 0 ? this.#take() + text.slice(0, whole) : ''
    this.#rows[0] += text.slice(whole)
    return finished
  }

  #writeWithMoves(text: string): string {
    let finished = ''
    for (const piece of text.replace(TO_FIRST_COLUMN, '\r').split(VERTICAL_MOVE)) {
      const up = UP.exec(piece)
      if (up) this.#moveUp(Number(up[1]) || 1)
      else if (piece !== '\n') this.#append(piece)
      else if (this.#cursor < this.#rows.length - 1) this.#moveTo(this.#cursor + 1)
      else finished += this.#endLine()
    }
    return finished
  }

  #append(piece: string): void {
    const before = this.#rows[this.#cursor]!
    const row = before + piece
    this.isBar ||= piece.includes('\r')
    const mayCondense = this.isBar && (before.length > EXACT_CHARS || row.length >= MAX_LOG_LINE_CHARS)
    const isDrawnOver = mayCondense && /\r[^\r]/.test(before.at(-1)! + piece)
    this.#rows[this.#cursor] = isDrawnOver ? lastDrawn(row) + (row.endsWith('\r') ? '\r' : '') : row
    this.#isCondensed ||= isDrawnOver
  }

  /** Lines that are final cannot change, so above them there is a new row. */
  #moveUp(count: number): void {
    const added = Math.min(Math.max(0, count - this.#cursor), MAX_ROWS - this.#rows.length)
    this.#rows.unshift(...Array<string>(added).fill(''))
    this.#moveTo(Math.max(0, this.#cursor + added - count))
    this.#isCondensed = true
  }

  #moveTo(cursor: number): void {
    this.#cursor = cursor
    if (!this.#rows[cursor]!.endsWith('\r')) this.#append('\r')
  }

  #endLine(): string {
    const losesReturn = this.#isCondensed && this.#rows.length === 1 && this.#rows[0]!.endsWith('\r')
    return this.#take() + (losesReturn ? '\r\n' : '\n')
  }

  #take(): string {
    const text = this.#isCondensed ? this.#rows.filter(plainText).map(lastDrawn).join('\n') : this.#rows[0]!
    this.#rows = ['']
    this.#cursor = 0
    this.isBar = false
    this.#isCondensed = false
    return text
  }
}
