import { remoteParallelMap } from 'burla-node'
import { Reading } from './schemas.js'

async function main(): Promise<void> {
  const lines = ['{"kind":"heat","kelvin":300}', '{"kind":"note","text":" dry "}']
  const readings = await remoteParallelMap((line: string): Reading => Reading.parse(JSON.parse(line)), lines)
  console.log(readings)
}

main()
