// node engine-for-pytest.js [IMAGE.tar]: starts a private engine with the image `bare`, and that one as `python`. It prints
// its address, and stops it when stdin ends. With no root or no dockerd, it prints an empty line.
import { once } from 'node:events'
import { createReadStream } from 'node:fs'
import { canRunEngines, LocalEngine } from '../../scripts/local-docker.js'
import { bareFiles } from './docker.js'

const engine = canRunEngines ? await LocalEngine.start() : undefined
try {
  await engine?.addImage('bare', bareFiles())
  const [, , file] = process.argv
  const importing = file && (await engine?.docker.importImage(createReadStream(file), { repo: 'python' }))
  if (importing) await once(importing.resume(), 'end')
  console.log(engine?.env.DOCKER_HOST ?? '')
  await once(process.stdin.resume(), 'end')
} finally {
  await engine?.stop()
}
