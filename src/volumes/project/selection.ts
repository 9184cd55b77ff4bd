// What a job's `files`, its captured strings and its commands ask for, of a script's folder.
import { closeSync, existsSync, openSync } from 'node:fs'
import { join } from 'node:path'
import picomatch from 'picomatch'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { readAt } from '../../machine/disk.js'
import { ConfigurationError, FileNotFoundError } from '../../protocol/errors.js'
import { KIB, MIB } from '../../protocol/limits.js'
import { isGlob, looksLikePath, mentionsIn } from '../../protocol/mentions.js'
import type { ProjectOrder } from '../../protocol/messages/project.js'
import { isExecutable } from '../files/copy-in.js'
import { fileTimeOf } from '../files/times.js'
import { pathInProject, sizeOf } from './names.js'
import { type ProjectFile, SMALL_BYTES, Snapshot, UNREAD } from './snapshot.js'
import { type Found, isHidden, type Omission, Survey } from './survey.js'

const debug = debugFor('volume')

/** Captured strings that name more files than this are a list to choose from, such as that of the inputs. */
const MAX_CAPTURED_FILES = 16
/** Unless they are as small as this. */
const MAX_LIST_BYTES = 4 * MIB
const MAX_SCRIPT_BYTES = 64 * KIB
const SCRIPT_NAME = /\.(sh|bash|zsh|py|r|pl|rb|jl|m|awk|[cm]?js)$/i
/** Beyond these, the scripts among a command's files are its data. */
const MAX_SCRIPTS = 16

export type OfferedFile = ProjectFile & Omit<Found, 'kind'>

export interface Selection {
  snapshot: Snapshot<OfferedFile>
  omitted: Map<string, Omission>
  /** The patterns that have matched nothing. */
  idle: string[]
}

interface Pattern {
  typed: string
  path: string
  isNegated: boolean
  isLiteral: boolean
}

/** Throws at one that can match nothing. */
export function patternsOf({ root, globs = [] }: Pick<ProjectOrder, 'root' | 'globs'>): Pattern[] {
  return globs.map(typed => {
    const isNegated = typed.startsWith('!')
    const path = pathInProject(root, isNegated ? typed.slice(1) : typed)
    if (path === undefined)
      throw new ConfigurationError(
        `${JSON.stringify(typed)} is outside ${root}, and only files in the working directory go with a job.\n` +
          'Start from a folder that has it, or put it in a volume.'
      )
    const isLiteral = existsSync(join(root, path))
    const { base } = picomatch.scan(path)
    if (!isNegated && !isLiteral && !existsSync(join(root, base)))
      throw new FileNotFoundError(
        `${JSON.stringify(typed)} is to go with the job, but ${root} has no ${JSON.stringify(base)}.`
      )
    return { typed, path, isNegated, isLiteral }
  })
}

/** Its text, if it is a script. */
function readScript(path: string, { real, stats }: Found): string | undefined {
  const mayBeScript = stats.size <= MAX_SCRIPT_BYTES && (isExecutable(stats) || SCRIPT_NAME.test(path))
  if (!mayBeScript) return undefined
  try {
    const descriptor = openSync(real, 'r')
    const content = readAt(descriptor, 0, stats.size)
    closeSync(descriptor)
    return content.includes(0) ? undefined : content.toString()
  } catch (error) {
    debug('cannot look for names in %s: %s', real, error)
    return undefined
  }
}

/** Takes what one name stands for, except the whole folder: `.` is also an argument of `jq`. */
async function addName(survey: Survey, name: string, takesFolder: boolean): Promise<string[]> {
  const path = pathInProject(survey.root, name)
  if (!path) return []
  const found = survey.look(path)
  if (found) return takesFolder || found.kind !== 'folder' ? survey.add(path) : []
  survey.addFolderOf(path)
  return []
}

/** What a shell's script or a message has the name of. A bare `*` there is mostly no pattern of files. */
async function addMentioned(survey: Survey, text: string, isArgument: boolean): Promise<string[]> {
  const added: string[] = []
  for (const name of mentionsIn(text)) {
    const glob = isGlob(name) && looksLikePath(name) && !/\s/.test(name) && pathInProject(survey.root, name)
    const paths = glob ? await survey.addGlob(glob) : await addName(survey, name, isArgument || name.includes('/'))
    for (const path of paths) added.push(path)
  }
  return added
}

/** Resolves to the paths that the commands' scripts name, which no input will. */
async function addWords(survey: Survey, words: string[]): Promise<string[]> {
  for (const word of words) {
    const whole = await addName(survey, word, true)
    if (whole.length === 0) await addMentioned(survey, word, true)
    await yieldIfBusy()
  }
  const inScripts: string[] = []
  let scripts = 0
  // It also comes to the files that it adds, so a script may run another.
  for (const [path, found] of survey.files) {
    const text = readScript(path, found)?.replace(/^\s*#.*/gm, '')
    if (text === undefined) continue
    for (const named of await addMentioned(survey, text, false)) inScripts.push(named)
    scripts++
    if (scripts === MAX_SCRIPTS) break
  }
  return inScripts
}

export function offeredFile(path: string, { real, stats }: Omit<Found, 'kind'>): OfferedFile {
  const executable = isExecutable(stats) || undefined
  const file = { hash: UNREAD, bytes: stats.size, modifiedMs: fileTimeOf(stats), executable, keepers: [] }
  return { path, file, isEager: false, ctimeMs: stats.ctimeMs, real, stats }
}

/** Those of them that are worth sending to every node unasked. */
function fewOf(files: OfferedFile[]): OfferedFile[] {
  return files.length <= MAX_CAPTURED_FILES || sizeOf(files) <= MAX_LIST_BYTES ? files : []
}

/** A folder of many files, or one with a slash at its end, is where the inputs are. Calls do not need all of it. */
function namedBy({ names }: Snapshot<OfferedFile>, captured: string[], maxGroupBytes: number): OfferedFile[] {
  const groups = captured.map(text => names.namedBy([text], text.endsWith('/') ? 0 : maxGroupBytes).files)
  return [...new Set(groups.filter(files => files.length <= MAX_CAPTURED_FILES).flat())]
}

/** The folders that the function writes in must be there, even where none of their files goes. */
function addFoldersOf(survey: Survey, captured: string[]): void {
  const { omitted } = survey
  const before = new Set(omitted.keys())
  for (const text of captured) {
    const path = pathInProject(survey.root, text)
    if (path && !isHidden(path)) survey.addFolderOf(path)
  }
  for (const path of omitted.keys()) if (!before.has(path)) omitted.delete(path)
}

export async function select(order: ProjectOrder, signal: AbortSignal): Promise<Selection> {
  const { root, globs, shell, captured } = order
  const survey = new Survey(root, signal)
  const patterns = patternsOf(order)
  const wanted = patterns.filter(pattern => !pattern.isNegated)
  const takesAll = !shell && (globs === undefined || (wanted.length === 0 && patterns.length > 0))
  if (takesAll) await survey.add('')
  const inScripts = shell?.words ? await addWords(survey, [...shell.words, ...captured.filter(looksLikePath)]) : []
  const listed: string[] = []
  const idle: string[] = []
  for (const { typed, path, isLiteral } of wanted) {
    const paths = await (isLiteral ? survey.add(path) : survey.addGlob(path))
    if (paths.length === 0 && !isLiteral) idle.push(typed)
    for (const one of paths) listed.push(one)
  }
  for (const { path, isNegated } of patterns) if (isNegated) survey.drop(path)
  addFoldersOf(survey, captured)

  const files = new Map<string, OfferedFile>()
  survey.files.forEach((found, path) => files.set(path, offeredFile(path, found)))
  const snapshot = new Snapshot(root, files, survey.folders)
  const at = (paths: string[]): OfferedFile[] => paths.flatMap(path => files.get(path) ?? [])
  const isSmall = !shell && snapshot.bytes <= SMALL_BYTES
  const eager = isSmall
    ? [files.values()]
    : [at(listed), fewOf(at(inScripts)), fewOf(namedBy(snapshot, captured, shell ? 0 : SMALL_BYTES))]
  for (const some of eager) for (const file of some) file.isEager = true
  return { snapshot, omitted: survey.omitted, idle }
}
