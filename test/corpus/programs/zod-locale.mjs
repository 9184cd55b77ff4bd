import { remoteParallelMap } from 'burla-node'
import * as z from 'zod'

z.config(z.locales.fr())

const Name = z.string().min(3)
const Person = z.object({ name: Name, age: z.number().int() })
const Adult = Person.refine(person => person.age >= 18, 'trop jeune')

const people = [
  { name: 'Al', age: 40 },
  { name: 'Zoe', age: 9 },
  { name: 'Ines', age: 30 }
]
console.log(
  await remoteParallelMap(person => Adult.safeParse(person).error?.issues.map(issue => issue.message), people)
)
