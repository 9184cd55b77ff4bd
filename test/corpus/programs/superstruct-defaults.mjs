import { remoteParallelMap } from 'burla-node'
import { array, create, defaulted, number, object, size, string, StructError } from 'superstruct'

const Run = object({ name: size(string(), 1, 8), steps: defaulted(array(number()), () => [1]) })

function load(data) {
  try {
    return create(data, Run)
  } catch (error) {
    if (error instanceof StructError) return error.path
    throw error
  }
}

console.log(await remoteParallelMap(load, [{ name: 'warm' }, { name: 'cool', steps: [1, 'two'] }]))
