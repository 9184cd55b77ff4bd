// The import order of the source, lowest first. A name may import only names on earlier rows of its own folder's table.
// Folders with no table have no order inside them. docs/architecture.md says what each holds.
export const LAYERS = {
  src: [
    ['base'],
    ['protocol'],
    ['scheduler', 'machine'],
    ['mesh'],
    ['volumes'],
    ['client', 'owner'],
    ['node', 'worker'],
    ['index.ts', 'network-thread.ts', 'python-bridge.ts', 'quick-start.ts'],
    ['cli']
  ],
  'src/client': [
    ['options', 'terminal.ts', 'patience.ts', 'call-site.ts'],
    ['process'],
    ['capture', 'owner-link.ts'],
    ['checkpoint', 'packages', 'request.ts', 'volumes'],
    ['job', 'script-link.ts'],
    ['detached', 'thread-link.ts'],
    ['client.ts'],
    ['pools'],
    ['handles', 'python'],
    ['api.ts']
  ],
  'src/owner': [
    ['trace', 'packages', 'python'],
    ['job'],
    ['owner-peer.ts'],
    ['queue-client.ts', 'queue-census.ts', 'volume-orders.ts'],
    ['order-handler.ts'],
    ['script-owner.ts'],
    ['thread-server.ts']
  ],
  'src/node': [
    ['runtime', 'settings.ts', 'lease-streams.ts'],
    ['slots', 'docker', 'packages'],
    ['queues', 'resources'],
    ['python'],
    ['services.ts', 'watch'],
    ['job-files.ts'],
    ['job-setup.ts'],
    ['job-workers.ts'],
    ['node.ts'],
    ['http', 'embedded.ts'],
    ['daemon']
  ],
  'src/volumes': [
    ['files', 'versions.ts'],
    ['duties.ts'],
    ['transfer'],
    ['store', 'checkout'],
    ['project'],
    ['views', 'upkeep', 'environments'],
    ['depot.ts'],
    ['handlers.ts'],
    ['node-volumes.ts']
  ]
}

/** Why the file `from` may not import the file `to`, or undefined if it may. Both paths start at the project's root. */
export function faultOfImport(from, to) {
  const fromParts = from.split('/')
  const toParts = to.split('/')
  const depth = fromParts.findIndex((part, at) => part !== toParts[at])
  const folder = fromParts.slice(0, depth).join('/')
  const rows = LAYERS[folder]
  if (!rows) return undefined
  const levelOf = name => rows.findIndex(row => row.includes(name))
  const importer = fromParts[depth]
  const imported = toParts[depth]
  const unplaced = [importer, imported].find(name => levelOf(name) < 0)
  if (unplaced) return `${folder}/${unplaced} has no place in scripts/lint/layers.js.`
  if (levelOf(imported) < levelOf(importer)) return undefined
  return `${folder}/${importer} may not import ${folder}/${imported}, which is not below it in scripts/lint/layers.js.`
}
