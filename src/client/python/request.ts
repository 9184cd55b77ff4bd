// Makes a job's request out of the code that Python has captured.
import { platformTag } from '../../protocol/code/platform.js'
import { withRecipe } from '../../protocol/code/recipes.js'
import type { PythonCode } from '../../protocol/messages/bridge.js'
import type { JobRequest } from '../../protocol/messages/orders.js'
import type { JobOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { requestFor } from '../request.js'

/** As JavaScript would give them, to be checked like any others. */
export function optionsOf({ options, mounts }: PythonCode): object {
  const volumes = mounts.map(({ at = '', name, lazy }) => [at, withRecipe({}, ['volume', name, { lazy }])] as const)
  return { ...options, volumes: Object.fromEntries(volumes) }
}

export function requestOf(link: OwnerLink, code: PythonCode, options: JobOptions, isDetached: boolean): JobRequest {
  const { ownEnvironment, imageSteps, imports } = code
  const target = link.connect(options.apiKey, isDetached)
  const request = requestFor(
    { code: code.code, volumes: code.named, packageDirs: [], strings: () => code.strings },
    options,
    target,
    code.name,
    // A worker's is none that the daemon may look at.
    { folder: target.home === '' ? undefined : code.folder, isPython: true }
  )
  const { terms } = request
  // An embedded node runs the script's own Python, which has the packages.
  const runsElsewhere = target.mesh !== undefined || terms.needs.container || ownEnvironment !== undefined
  const installation = runsElsewhere ? code.installation : undefined
  const canLend = installation !== undefined && !ownEnvironment?.isOtherPython
  const needs = { ...terms.needs, python: code.python, lendsPython: canLend ? platformTag() : undefined }
  const spec = { ...terms.spec, imports, ownEnvironment }
  return { ...request, installation, imageSteps, terms: { ...terms, needs, spec } }
}
