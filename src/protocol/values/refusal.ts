import { SerializationError } from '../errors.js'

/** Thrown where a value cannot travel. Each level of the walk adds its step to the path on the way out. */
export class Refusal extends Error {
  path = ''

  constructor(
    readonly what: string,
    readonly remedy: string
  ) {
    super(what)
  }

  /** `via` lists the variables that hold the functions through which `root` was reached. */
  toError(root: string, via: string[] = []): SerializationError {
    const path = this.path.length > 200 ? `${this.path.slice(0, 120)}…${this.path.slice(-60)}` : this.path
    const route = via.length > 0 ? ` (reached through ${via.slice(0, 8).join(' → ')})` : ''
    return new SerializationError(
      `${root}${path}${route} cannot be sent to another machine: it is ${this.what}.\n${this.remedy}`
    )
  }
}

/** The value could travel if its job had been started with one more package. */
export class PackageLacking extends Refusal {
  constructor(name: string) {
    super(
      `a value of the package ${name}, which this job was started without`,
      `Use ${name} in the function, or pass the inputs as an array.`
    )
  }
}

/** For a `catch` around a package's value. The user does not know its insides, so the path ends at it. */
export function asRefusalOf(label: string, error: unknown): unknown {
  if (!(error instanceof Refusal)) return error
  if (!(error instanceof PackageLacking))
    return new Refusal(`${label}, and a part of it is ${error.what}`, error.remedy)
  error.path = ''
  return error
}

export function stepTo(key: PropertyKey): string {
  if (typeof key !== 'string' || /^\d+$/.test(key)) return `[${String(key)}]`
  return /^#?[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`
}

/** For a `catch`: prefixes a refusal's path, and passes any error on. */
export function beneath(step: string, error: unknown): unknown {
  if (error instanceof Refusal) error.path = step + error.path
  return error
}
