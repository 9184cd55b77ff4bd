import type { Class, MethodDefinition, Node, PropertyDefinition } from 'estree'
import type { PrivateNames } from '../../../protocol/code/code.js'
import { childrenOf } from './scripts.js'

export type Member = MethodDefinition | PropertyDefinition

export interface ClassShape {
  node: Class
  constructorNode?: MethodDefinition
  /** Public methods, getters and setters. */
  methods: MethodDefinition[]
  instanceFields: PropertyDefinition[]
  computed: Member[]
  /** Static blocks and public static fields. They have run once; the worker gets the values that they left. */
  staticSetup: Node[]
  privateStaticValues: Node[]
  /** All source that is replaced by a value, so its variables do not matter. */
  notShipped: Set<Node>
  privates?: PrivateNames
  /** Its constructor only fills in `this`, so running it with made-up arguments does no harm. */
  inert: boolean
}

const HARMLESS_CALLEE = /^(Math|Number|Array|String|Boolean|BigInt|Map|Set|Date|\w*Error|\w+Array)$/

function isInert(node: Node): boolean {
  const isOnThis = (target: Node): boolean =>
    target.type === 'MemberExpression' && target.object.type === 'ThisExpression'
  switch (node.type) {
    case 'ArrowFunctionExpression':
    case 'FunctionExpression':
      return true
    case 'CallExpression':
    case 'NewExpression': {
      const root = node.callee.type === 'MemberExpression' ? node.callee.object : node.callee
      const harmless = node.callee.type === 'Super' || (root.type === 'Identifier' && HARMLESS_CALLEE.test(root.name))
      return harmless && node.arguments.every(isInert)
    }
    case 'AssignmentExpression':
      return isOnThis(node.left) && isInert(node.right)
    case 'UpdateExpression':
    case 'TaggedTemplateExpression':
    case 'WhileStatement':
    case 'DoWhileStatement':
    case 'ForStatement':
    case 'ThrowStatement':
      return false
    default:
      return childrenOf(node).every(isInert)
  }
}

export function classShapeOf(node: Class): ClassShape {
  const members = node.body.body.filter(member => member.type !== 'StaticBlock')
  const isPrivate = (member: Member): boolean => member.key.type === 'PrivateIdentifier'
  const fields = members.filter(member => member.type === 'PropertyDefinition')
  const methods = members.filter(member => member.type === 'MethodDefinition')
  const constructorNode = methods.find(method => method.kind === 'constructor')
  const staticSetup = [
    ...node.body.body.filter(member => member.type === 'StaticBlock'),
    ...fields.filter(field => field.static && !isPrivate(field))
  ]
  const privateStaticValues = fields.flatMap(field =>
    field.static && isPrivate(field) && field.value ? [field.value] : []
  )
  const computed = members.filter(member => member.computed && !staticSetup.includes(member as PropertyDefinition))
  const privateNames = (isStatic: boolean): string[] =>
    fields.flatMap(({ key, static: is }) => (key.type === 'PrivateIdentifier' && is === isStatic ? [key.name] : []))
  const branded = members.some(member => isPrivate(member) && !member.static)
  return {
    node,
    constructorNode,
    methods: methods.filter(method => method !== constructorNode && !isPrivate(method)),
    instanceFields: fields.filter(field => !field.static),
    computed,
    staticSetup,
    privateStaticValues,
    notShipped: new Set([
      ...staticSetup,
      ...privateStaticValues,
      ...computed.map(member => member.key),
      ...(node.superClass ? [node.superClass] : [])
    ]),
    privates: members.some(isPrivate)
      ? { derived: !!node.superClass, branded, fields: privateNames(false), staticFields: privateNames(true) }
      : undefined,
    inert: !constructorNode || isInert(constructorNode.value.body)
  }
}
