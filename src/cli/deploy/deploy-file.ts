// Runs in a process of its own for `burla-node deploy FILE`: it imports the file, and deploys what that exports.
import { basename, extname } from 'node:path'
import type { DeployOptions } from '../../client/options/types.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { importUserModule, libraryFor } from '../user-module.js'

export interface DeployOrder {
  file: string
  exportName?: string
  name?: string
  options: DeployOptions
}

interface Deployable {
  deploy(name: string, options: DeployOptions): Promise<void>
}

const isDeployable = (value: unknown): value is Deployable =>
  typeof (value as Partial<Deployable> | undefined)?.deploy === 'function'

const wrap = (fn: unknown, file: string): Deployable =>
  libraryFor<{ remoteFunction(fn: unknown): Deployable }>(file).remoteFunction(fn)

async function deploy({ file, exportName, name, options }: DeployOrder): Promise<void> {
  const exported = Object.entries(await importUserModule(file))
  const handles = exported.filter(([, value]) => isDeployable(value))
  const chosen =
    exportName === undefined && handles.length > 0
      ? handles
      : exported.filter(
          ([key, value]) => key === (exportName ?? 'default') && (isDeployable(value) || typeof value === 'function')
        )
  if (chosen.length === 0 && exportName !== undefined)
    throw new ConfigurationError(`${file} exports no function named ${exportName}.`)
  if (chosen.length > 1 && (name ?? options.schedule))
    throw new ConfigurationError(
      `${file} exports ${chosen.map(([key]) => key).join(', ')}. With a name or a schedule, choose one with --export.`
    )
  for (const [key, value] of chosen)
    await (isDeployable(value) ? value : wrap(value, file)).deploy(
      name ?? (key === 'default' ? basename(file, extname(file)) : key),
      options
    )
}

deploy(JSON.parse(process.argv.splice(2)[0]!) as DeployOrder).then(
  () => process.exit(0),
  (error: Error) => {
    const isTypeScript = codeOf(error) === 'ERR_UNKNOWN_FILE_EXTENSION'
    const isOurs = /^(CONFIGURATION|SERIALIZATION|NO_CAPACITY|MESH_UNREACHABLE|RESOURCE_EXHAUSTED)$/.test(
      codeOf(error) ?? ''
    )
    console.error(
      isTypeScript
        ? 'burla-node: this Node cannot load that file. Install tsx beside it.'
        : isOurs
          ? `burla-node: ${error.message}`
          : error
    )
    process.exit(1)
  }
)
