import { faker } from '@faker-js/faker/locale/en'
import { remoteParallelMap } from 'burla-node'

faker.seed(21)

console.log(await remoteParallelMap(id => ({ id, name: faker.person.lastName(), city: faker.location.city() }), [1, 2]))
