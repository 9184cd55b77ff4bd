// The `#fields` of any object, which the inspector can reach from outside its class.
import type { Runtime } from 'node:inspector'
import {
  BRIDGE_KEY,
  connected,
  objectIdOf,
  post,
  putOnBridge,
  takeFromBridge,
  valueOf,
  withBridgeInSight
} from './session.js'

export function privateFieldsOf(object: object): [name: string, value: unknown][] {
  const { privateProperties = [] } = post<{ privateProperties?: { name: string; value?: Runtime.RemoteObject }[] }>(
    'Runtime.getProperties',
    { objectId: objectIdOf(object), ownProperties: true, nonIndexedPropertiesOnly: true }
  )
  return privateProperties.flatMap(({ name, value }) => (value ? [[name, valueOf(value)] as [string, unknown]] : []))
}

/** `name` is one that `privateFieldsOf` has given. Returns whether it could be set. */
export function setPrivateField(object: object, name: string, value: unknown): boolean {
  const order = { object, value, isDone: false }
  const given = `this[Symbol.for('${BRIDGE_KEY}')].value`
  putOnBridge(order)
  // Only a console's code may name a `#field` so. It runs at once, though its answer comes later.
  const evaluation = {
    expression: `${given}.object.${name} = ${given}.value; ${given}.isDone = true`,
    replMode: true,
    silent: true
  }
  withBridgeInSight(() => connected().post('Runtime.evaluate', evaluation))
  takeFromBridge()
  return order.isDone
}
