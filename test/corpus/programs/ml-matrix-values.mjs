import { remoteParallelMap } from 'burla-node'
import { inverse, Matrix } from 'ml-matrix'

const rotation = new Matrix([
  [0, -1],
  [1, 0]
])

const results = await remoteParallelMap(
  matrix => inverse(matrix).mmul(rotation),
  [
    Matrix.eye(2).mul(2),
    new Matrix([
      [1, 1],
      [0, 1]
    ])
  ]
)
console.log(results.map(matrix => matrix.to2DArray()))
