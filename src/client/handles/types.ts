import type { Job } from '../detached/job.js'
import type { AutoscalerOptions, CallerOptions, CallError, DeployOptions, NamedOptions } from '../options/types.js'

type Inputs<T> = Iterable<T> | AsyncIterable<T>
/** `map` gives one argument, so it cannot call a function that needs two. */
type Only<Args extends unknown[]> = Args extends [] ? unknown : [Args[0]] extends Args ? Args[0] : never
type Outcome<Out, Keep extends boolean> = true extends Keep ? Out | CallError : Out
type Keeping<Options, Keep extends boolean> = Omit<Options, 'returnExceptions'> & { returnExceptions?: Keep }

/** `Default` is the `returnExceptions` that the pool was made with. */
interface Callable<Args extends unknown[], Out, Default extends boolean, Options> {
  /** One call. It rejects if the call fails, whatever `returnExceptions` says. */
  remote(...args: Args): Promise<Out>
  /** One call for each input, with the results in input order. */
  map<Keep extends boolean = Default>(
    inputs: Inputs<Only<Args>>,
    options?: Keeping<Options, Keep>
  ): Promise<Outcome<Out, NoInfer<Keep>>[]>
  /** Like `map`, with a list of arguments for each call. */
  starmap<Keep extends boolean = Default>(
    inputs: Inputs<Readonly<Args>>,
    options?: Keeping<Options, Keep>
  ): Promise<Outcome<Out, NoInfer<Keep>>[]>
  /** Like `map`, but yields results as they come. Leaving the loop cancels its calls and keeps the workers. */
  stream<Keep extends boolean = Default>(
    inputs: Inputs<Only<Args>>,
    options?: Keeping<Options, Keep>
  ): AsyncGenerator<Outcome<Out, NoInfer<Keep>>, void, undefined>
  /** One call that outlives this script. It resolves once the job is on the disks of two nodes. */
  spawn(...args: Args): Promise<Job<Out>>
  /** The same for one call for each input. */
  spawnMap(inputs: Inputs<Only<Args>>): Promise<Job<Out[]>>
}

export interface RemoteMethod<Args extends unknown[], Out, Default extends boolean = false> extends Callable<
  Args,
  Out,
  Default,
  CallerOptions
> {
  /** Stores the function on the mesh under this name, as its variables are now, in place of whatever had the name. */
  deploy(name: string, options?: DeployOptions): Promise<void>
}

export interface NamedFunction<Args extends unknown[], Out> extends Callable<Args, Out, false, NamedOptions> {
  /** Changes the given settings of the deployment, until it is next deployed. */
  updateAutoscaler(options: AutoscalerOptions): Promise<void>
}

export interface PoolControls {
  /** Changes the given settings and keeps the others. It does not wait for workers to start or exit. */
  updateAutoscaler(options: AutoscalerOptions): Promise<void>
  /** Cancels the calls under way, and resolves when every worker has exited. A later call starts anew. */
  close(): Promise<void>
}

export interface RemoteFunction<Args extends unknown[], Out, Default extends boolean = false>
  extends RemoteMethod<Args, Out, Default>, PoolControls {}

/** One caller's arguments, for a function that takes an array for each. */
export type Unbatched<Columns extends unknown[]> = { [At in keyof Columns]: ElementOf<Columns[At]> }
export type ElementOf<List> = List extends ArrayLike<infer Element> ? Awaited<Element> : never

type MethodName<Instance> = Exclude<
  { [Name in keyof Instance]: Instance[Name] extends (...args: never) => unknown ? Name : never }[keyof Instance &
    string],
  'enter' | 'exit' | 'then'
>

/** Each method of the class, as something to call remotely. A method named like a control takes its place. */
export type RemoteInstance<Instance, Batched extends boolean = false, Default extends boolean = false> = {
  [Name in MethodName<Instance>]: Instance[Name] extends (...args: infer Args) => infer Out
    ? Batched extends true
      ? RemoteMethod<Unbatched<Args>, ElementOf<Awaited<Out>>, Default>
      : RemoteMethod<Args, Awaited<Out>, Default>
    : never
} & Omit<PoolControls, MethodName<Instance>>
