import { atCallSite } from './call-site.js'
import type { Client } from './client.js'
import { StoredJobs } from './detached/access.js'
import { classHandle, functionHandle } from './handles/handles.js'
import { namedHandle } from './handles/named.js'
import type { Inputs } from './job/input-reader.js'
import { checkMeshOptions } from './options/checks.js'
import { workingDirectory } from './request.js'

/** The library's functions without their types, the same in a script and in a worker. */
export class Api {
  constructor(private readonly client: Client) {}

  remoteParallelMap(fn: unknown, inputs: Inputs<unknown>, options: unknown = {}): Promise<unknown[]> {
    return this.client.map(fn, inputs, options)
  }

  remoteParallelStream(
    fn: unknown,
    inputs: Inputs<unknown>,
    options: unknown = {}
  ): AsyncGenerator<unknown, void, undefined> {
    return this.client.stream(fn, inputs, options)
  }

  remoteFunction(fn: unknown, options: unknown = {}): object {
    return atCallSite(() => functionHandle(this.client, fn, options))
  }

  remoteClass(Class: unknown, options: unknown = {}): (...args: unknown[]) => object {
    return atCallSite(() => classHandle(this.client, Class, options))
  }

  fromName(name: unknown, options: unknown = {}): object {
    const jobs = this.jobs(options).readBy(() => this.client.ownCode.readerWithoutCode())
    return atCallSite(() => namedHandle(jobs, name))
  }

  jobs(options: unknown): StoredJobs {
    const { link, ownCode } = this.client
    const ask = link.askerFor(atCallSite(() => checkMeshOptions(options)).apiKey)
    return new StoredJobs(
      ask,
      signal => link.withCallSignal(signal),
      { folder: workingDirectory() },
      id => ownCode.readerOf(id)
    )
  }
}
