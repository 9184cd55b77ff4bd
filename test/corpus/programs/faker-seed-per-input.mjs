import { faker } from '@faker-js/faker/locale/en'
import { remoteParallelMap } from 'burla-node'

faker.seed(3)
const company = faker.company.name()

console.log(
  await remoteParallelMap(
    id => {
      faker.seed(id)
      return `${faker.person.firstName()} at ${company}`
    },
    [1, 2]
  )
)
