/** The shortest chain of imports that leads from the file `from` to the file `to`, or undefined if none does. */
export function chainOfImports(from, to, importsOf) {
  const chains = new Map([[from, [from]]])
  for (const [file, chain] of chains) {
    if (file === to) return chain
    for (const imported of importsOf(file)) if (!chains.has(imported)) chains.set(imported, [...chain, imported])
  }
  return undefined
}
