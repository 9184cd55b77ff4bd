import { ConfigurationError } from '../protocol/errors.js'
import type { Order, Target } from '../protocol/messages/orders.js'
import type { VolumeRef } from '../protocol/messages/volume-orders.js'
import type { Attachment } from '../protocol/messages/volume.js'
import { OwnerLink } from './owner-link.js'
import { targetOf } from './request.js'
import { notifyOnce } from './terminal.js'
import { ScriptVolumes } from './volumes/script-host.js'

/** Their inspectors cannot read a function's variables, and they cannot run our workers. */
function refuseOtherRuntimes(): void {
  const { bun, deno } = process.versions
  if (!bun && !deno) return
  throw new ConfigurationError(
    `burla-node needs Node, and this script is run by ${bun ? 'Bun' : 'Deno'}.\nRun it with \`node FILE\`, or with \`npx tsx FILE\` if it is TypeScript.`
  )
}

/** The link of a script, which chooses its mesh by its login, and has folders of its own for volumes. */
export abstract class ScriptLink extends OwnerLink {
  readonly volumes = new ScriptVolumes(this, apiKey => this.#connectForVolume(apiKey))
  /** It has connected, or soon will. */
  protected hasRunJobs = false
  /** Their workers need a while for `exit` when the script ends. */
  protected hasClasses = false
  #lastTarget: Target | undefined

  protected abstract pass(order: Order, transfer: ArrayBuffer[]): void

  post(order: Order, transfer: ArrayBuffer[] = []): void {
    this.hasRunJobs ||= order.type !== 'connect'
    this.hasClasses ||= order.type === 'start' && order.request.terms.spec.pool === 'class'
    this.pass(order, transfer)
  }

  connect(apiKey: string | undefined, isDetached = false): Target {
    refuseOtherRuntimes()
    const target = targetOf(apiKey)
    // A job that came as a result knows no apiKey, and is on the mesh that gave it.
    if (!target.mesh && isDetached) return this.#lastTarget ?? target
    if (target.mesh) this.#lastTarget = target
    else notifyOnce('no mesh is configured, so this runs on this machine alone. To use more, see `burla-node join`.')
    // Only a first job gains by it. For later ones, waking the thread is a cost.
    if (!this.hasRunJobs) this.post({ type: 'connect', target })
    return target
  }

  commitBefore(named: VolumeRef[] | undefined, target: Target): Promise<unknown> | undefined {
    return named && this.volumes.commitBefore(named, target)
  }

  protected override reload(shared: Attachment, target: Target): Promise<unknown> | undefined {
    return this.volumes.reloadAfter(shared, target)
  }

  /** `shared` has no apiKey of its own, so with no login it is on the mesh of the last job that had one. */
  #connectForVolume(apiKey: string | undefined): Target {
    return (targetOf(apiKey).mesh ? undefined : this.#lastTarget) ?? this.connect(apiKey)
  }
}
