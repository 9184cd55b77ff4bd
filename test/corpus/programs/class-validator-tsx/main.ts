import 'reflect-metadata'
import { remoteParallelMap } from 'burla-node'
import { IsEmail, Max, validateSync } from 'class-validator'

class Signup {
  @IsEmail()
  email!: string

  @Max(4)
  guests!: number
}

function problems(row: object): string[] {
  return validateSync(Object.assign(new Signup(), row)).map(error => error.property)
}

remoteParallelMap(problems, [
  { email: 'kim@example.org', guests: 1 },
  { email: 'kim', guests: 9 }
]).then(console.log)
