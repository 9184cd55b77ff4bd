// Tells a random generator by its looks. Each worker gets the same state of one, and so repeats the others' draws.
import { chainOf } from '../../protocol/code/ref-table.js'
import { constructorOf, intrinsicName } from '../../protocol/values/shapes.js'
import { labelOf, type UsersVariable } from './route.js'
import { type Analysis, textOf } from './source/analysis.js'
import { placeOf } from './source/positions.js'
import type { Slot } from './variables.js'

const GENERATOR_NAME = /rand|rng|seed|twister|xoshiro|xoroshiro|xorshift|splitmix|mulberry|^(pcg|lcg|mt19937)/i
/** What generators call the numbers that they go on from. */
const STATE_NAME = /^_*(seed|mti?|p?rng|prngState|arc4|randomizer|s[0-3]{1,2})$/i
/** Multiplying by a large constant and cutting the product short, or shifting bits into each other. */
const MIXING = /\bimul\(|>>>|\^=|\*\s*(\d{4,}|0x\w{4,})|(\d{4,}|0x\w{4,})n?\s*\*|\bsin\(([\w$.#]+\+\+\)|\+\+)/
const WRITES_STATE = /\bthis\.[\w$#]+(\[[^\]]+\])?\s*([+^*]?=[^=]|\+\+)/

/** A function that travels. */
interface Sent {
  analysis: Analysis
  slots: Map<string, Slot>
  variable: UsersVariable | undefined
}

/** `words` name the object or what made it, and `parts` what it holds. */
export function namesGenerator(words: string[], parts: Iterable<string>): boolean {
  return words.some(word => GENERATOR_NAME.test(word)) || [...parts].some(part => STATE_NAME.test(part))
}

/** Whether the user's code that travels seeds that generator anew. `about` starts with the name of its variable. */
export function isReseeded(shipped: Analysis[], about: string): boolean {
  const name = /^\w+(?= \()/.exec(about)?.[0]
  const seeding = new RegExp(String.raw`\b${name}(\.\w+)*\.(re|set|init)?_?seed\w*\s*(\(|=[^=])`, 'i')
  return name !== undefined && shipped.some(analysis => analysis.script.isUsers && seeding.test(textOf(analysis)))
}

/** Whether it draws from numbers that it keeps in variables around it, which no other function sets anew. */
function drawsFromVariables({ analysis, slots }: Sent, shipped: Analysis[]): boolean {
  const isNumber = (name: string): boolean => /^(number|bigint)$/.test(typeof slots.get(name)?.value)
  const state = [...analysis.free.values()].filter(({ name, written }) => written && isNumber(name))
  if (state.length === 0 || !MIXING.test(textOf(analysis))) return false
  const writesState = ({ free }: Analysis): boolean =>
    state.some(({ name, declaration }) => free.get(name)?.written && free.get(name)!.declaration === declaration)
  return !shipped.some(other => writesState(other) && !MIXING.test(textOf(other)))
}

/** Whether it is a method of an object that draws from its own properties. */
function drawsFromThis({ analysis, variable }: Sent): boolean {
  if (analysis.class || typeof variable?.value !== 'object' || !variable.value) return false
  const text = textOf(analysis)
  return WRITES_STATE.test(text) && MIXING.test(text) && namesGenerator([variable.name], Object.keys(variable.value))
}

function isGeneratorInstance(object: object, name: string): boolean {
  const prototypes = [...chainOf(Object.getPrototypeOf(object) as object)].filter(link => !intrinsicName(link))
  const members = prototypes.flatMap(link => Object.values(Object.getOwnPropertyDescriptors(link)))
  const sources = members.map(({ value }) =>
    typeof value === 'function' ? Function.prototype.toString.call(value) : ''
  )
  const draws = sources.some(source => MIXING.test(source) || /\bthis\.[\w$]+\.next\(\)/.test(source))
  const classNames = prototypes.map(link => constructorOf(link)?.name ?? '')
  // The keys come last, since a long array has one for each element.
  return draws && namesGenerator([name, ...classNames], Object.keys(object))
}

/** The user's names for the generators among copied functions, and among one instance of each class. */
export function copiedGenerators(
  functions: Sent[],
  instances: Iterable<[object, UsersVariable | undefined]>
): string[] {
  const shipped = functions.map(({ analysis }) => analysis)
  const closures = functions.filter(sent => drawsFromVariables(sent, shipped))
  const objects = [
    ...functions.filter(drawsFromThis).map(({ variable }) => variable),
    ...[...instances]
      .filter(([object, variable]) => isGeneratorInstance(object, variable?.name ?? ''))
      .map(([, variable]) => variable)
  ]
  const labelOfClosure = ({ variable, analysis: { script, start } }: Sent): string =>
    variable ? labelOf(variable) : `the function at ${placeOf(script, start)}`
  return [...closures.map(labelOfClosure), ...objects.map(labelOf).filter(about => !isReseeded(shipped, about))]
}

export const repeatsDraws = (about: string): string =>
  `${about} is a random generator. Each worker gets a copy in its present state, so their draws repeat each other. ` +
  'Seed a generator from each input inside the function, or make it in perWorker(() => …) with no seed.'
