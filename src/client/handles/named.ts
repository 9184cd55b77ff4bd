import { withRecipe } from '../../protocol/code/recipes.js'
import { CallSite, claimedBy, withCallSites } from '../call-site.js'
import type { StoredJobs } from '../detached/access.js'
import { Job } from '../detached/job.js'
import { type Parcel, parcelOfCall, parcelOfMap } from '../detached/submit.js'
import { snapshotOf } from '../job/results.js'
import { refsWithoutCode } from '../packages/job-code.js'
import { Deployed } from '../pools/deployed.js'
import { checkDeploymentName } from '../pools/spawner.js'
import type { NamedFunction } from './types.js'

export function namedHandle(jobs: StoredJobs, name: unknown): NamedFunction<unknown[], unknown> {
  checkDeploymentName(name)
  const refs = refsWithoutCode()
  const deployed = new Deployed(jobs, name, refs)
  const spawn = async (pack: () => Promise<Parcel>): Promise<Job<never>> =>
    new Job(await deployed.submit(pack(), 'spawn'), jobs)
  const handle: NamedFunction<unknown[], unknown> = {
    remote: (...args) => deployed.call(parcelOfCall(args, refs), {}),
    map: (inputs, options = {}) => deployed.map(inputs, options, false),
    starmap: (inputs, options = {}) => deployed.map(inputs, options, true),
    stream: (inputs, options = {}) => claimedBy(new CallSite(), deployed.stream(inputs, options)),
    spawn: (...args) => spawn(() => parcelOfCall(args, refs)),
    spawnMap: inputs => spawn(() => parcelOfMap(snapshotOf(inputs), false, refs)),
    updateAutoscaler: options => deployed.updateAutoscaler(options)
  }
  return withRecipe(withCallSites(handle), ['fromName', name])
}
