/** How to make the handle of a pool, a volume or a `perWorker` again inside a worker: by a function of the library, or from another handle. */
export type Recipe =
  | [how: 'remoteFunction' | 'remoteClass', entry: unknown, options: object]
  | [how: 'fromName', name: string]
  | [how: 'volume', name: string, options: { lazy: boolean }]
  | [how: 'perWorker', factory: () => unknown]
  | [how: 'call', handle: unknown, args: unknown[]]
  | [how: 'member', handle: unknown, name: string]

export const recipes = new WeakMap<object, () => Recipe>()

/** Lets the handle travel with a function, and likewise each of its members. */
export function withRecipe<Handle extends object>(handle: Handle, recipe: Recipe | (() => Recipe)): Handle {
  recipes.set(handle, typeof recipe === 'function' ? recipe : () => recipe)
  for (const [name, member] of Object.entries(handle))
    if (typeof member === 'function') recipes.set(member as object, () => ['member', handle, name])
  return handle
}
