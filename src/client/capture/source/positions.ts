import { readFileSync } from 'node:fs'
import { isAbsolute, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import { decodedMappings, originalPositionFor, TraceMap } from '@jridgewell/trace-mapping'
import { debugFor } from '../../../base/debug.js'
import { pathOfUrl } from '../../../base/paths.js'
import type { Unit } from '../../../protocol/code/code.js'
import { lineStartsOf, type Script } from './scripts.js'

const debug = debugFor('client')

export interface Edit {
  start: number
  end: number
  text: string
}

const maps = new WeakMap<Script, TraceMap | undefined>()

function readSourceMap({ parsed: { sourceMapURL }, file }: Script): TraceMap | undefined {
  if (!sourceMapURL) return undefined
  try {
    const inline = /^data:[^,]*;base64,(.*)$/s.exec(sourceMapURL)
    const url = inline ? pathToFileURL(file) : new URL(sourceMapURL, pathToFileURL(file))
    return new TraceMap(inline ? Buffer.from(inline[1]!, 'base64').toString() : readFileSync(url, 'utf8'), url.href)
  } catch (error) {
    // Stack traces then name the compiled file.
    debug('cannot read the source map of %s: %s', file, error)
    return undefined
  }
}

function mapOf(script: Script): TraceMap | undefined {
  if (!maps.has(script)) maps.set(script, readSourceMap(script))
  return maps.get(script)
}

const pathOf = (url: string): string => (url.startsWith('file:') ? pathOfUrl(url) : url)

/** Such as `src/main.ts:12`, in the file that the user wrote. */
export function placeOf(script: Script, offset: number): string {
  const { line, column } = script.positionOf(offset)
  const compiled = { source: script.file, line: line + script.parsed.startLine + 1 }
  const map = mapOf(script)
  const original = map && originalPositionFor(map, { line: compiled.line, column })
  const place = original?.source ? original : compiled
  const file = pathOf(place.source ?? script.file)
  const nearby = isAbsolute(file) ? relative(process.cwd(), file) : file
  return `${nearby.startsWith('..') ? file : nearby}:${place.line}`
}

/** For compiled code: where each piece of a rewritten function stands in the file that the user wrote. */
export function originalPositions(
  script: Script,
  start: number,
  end: number,
  edits: Edit[],
  rewritten: string
): Partial<Pick<Unit, 'file' | 'positions'>> {
  const map = mapOf(script)
  if (!map) return {}
  const lineStarts = lineStartsOf(rewritten)
  const first = script.positionOf(start)
  const positions: number[] = []
  let sourceIndex: number | undefined
  let shift = -start
  let editAt = 0
  for (const [line, lineStart] of lineStarts.entries()) {
    const compiledLine = first.line + line
    const compiledStart = script.offsetOf({
      scriptId: '',
      lineNumber: compiledLine + script.parsed.startLine,
      columnNumber: 0
    })
    for (const [column, source, originalLine, originalColumn] of decodedMappings(map)[
      compiledLine + script.parsed.startLine
    ] ?? []) {
      const offset = compiledStart + column
      if (offset < start || offset >= end || source === undefined || source !== (sourceIndex ??= source)) continue
      for (let edit = edits[editAt]; edit && edit.end <= offset; edit = edits[++editAt])
        shift += edit.text.length - (edit.end - edit.start)
      if ((edits[editAt]?.start ?? Infinity) >= offset)
        positions.push(line, offset + shift - lineStart, originalLine!, originalColumn!)
    }
  }
  const url = sourceIndex === undefined ? undefined : map.resolvedSources[sourceIndex]
  return url ? { positions, file: pathOf(url) } : {}
}
