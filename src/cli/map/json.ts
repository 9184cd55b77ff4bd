// JSON and JSON Lines. They are read as trees, since JSON.parse would round a long id and name no line.
import { type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser'
import { findName, InputError, lineAt, type Row } from './rows.js'

function treeOf(text: string, firstLine: number): Node {
  const errors: ParseError[] = []
  const tree = parseTree(text, errors, { allowTrailingComma: true })
  if (!errors[0]) return tree!
  const what = printParseErrorCode(errors[0].error).replace(/\B[A-Z]/g, ' $&')
  throw new InputError(firstLine - 1 + lineAt(text, errors[0].offset), `this is not JSON: ${what.toLowerCase()}.`)
}

const keysOf = (node: Node): string[] =>
  node.type === 'object' ? node.children!.map(pair => pair.children![0]!.value as string) : []
const partsOf = (node: Node): Node[] =>
  node.type === 'object' ? node.children!.map(pair => pair.children![1]!) : (node.children ?? [])

function rowOf(root: Node, source: string, line: number): Row {
  const rawOf = (node: Node): string => source.slice(node.offset, node.offset + node.length)

  function compact(node: Node): string {
    if (!node.children) return node.type === 'string' ? JSON.stringify(node.value) : rawOf(node)
    const parts = node.children.map(compact)
    return node.type === 'property'
      ? parts.join(':')
      : node.type === 'array'
        ? `[${parts.join()}]`
        : `{${parts.join()}}`
  }

  function valueOf(node: Node): unknown {
    if (node.type === 'array') return node.children!.map(valueOf)
    if (node.type === 'object')
      return Object.fromEntries(node.children!.map(({ children }) => children!.map(valueOf) as [string, unknown]))
    const isLong = node.type === 'number' && !Number.isSafeInteger(node.value) && /^-?\d+$/.test(rawOf(node))
    return isLong ? BigInt(rawOf(node)) : node.value
  }

  function partOf(node: Node | undefined, name: string): Node | undefined {
    if (node?.type === 'array') return /^[1-9]\d*$/.test(name) ? node.children![Number(name) - 1] : undefined
    return node && partsOf(node)[findName(keysOf(node), name, line)]
  }

  const textOf = (node: Node): string => (node.type === 'string' ? (node.value as string) : compact(node))
  return {
    line,
    whole: textOf(root),
    names: keysOf(root),
    value: () => valueOf(root),
    field(name) {
      const node = partOf(root, name) ?? name.split('.').reduce<Node | undefined>(partOf, root)
      return node?.type === 'null' ? '' : node && textOf(node)
    }
  }
}

export function readJsonLines(text: string): Row[] {
  return text.split('\n').flatMap((line, at) => (line.trim() ? rowOf(treeOf(line, at + 1), line, at + 1) : []))
}

export function readJsonArray(text: string): Row[] {
  const tree = treeOf(text, 1)
  if (tree.type !== 'array')
    throw new InputError(lineAt(text, tree.offset), 'the JSON must be an array with one input in each element.')
  let [line, counted] = [1, 0]
  return tree.children!.map(node => {
    for (; counted < node.offset; counted++) if (text[counted] === '\n') line++
    return rowOf(node, text, line)
  })
}
