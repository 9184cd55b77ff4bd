import { remoteParallelMap } from 'burla-node'
import { buildSchema, graphql } from 'graphql'

const schema = buildSchema('type Query { area(side: Int!): Int }')
const rootValue = { area: ({ side }) => side * side }

console.log(
  JSON.stringify(
    await remoteParallelMap(
      source => graphql({ schema, source, rootValue }).then(({ data, errors }) => data ?? errors[0].message),
      ['{ area(side: 4) }', '{ volume }']
    )
  )
)
