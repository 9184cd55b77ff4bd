import { remoteParallelMap } from 'burla-node'
import { z } from 'zod'

const Sample = z.object({
  id: z.string().regex(/^S\d+$/),
  mass: z.coerce.number().positive(),
  site: z.enum(['north', 'south']).default('north')
})

function clean(row) {
  try {
    return Sample.parse(row)
  } catch {
    return null
  }
}

console.log(
  await remoteParallelMap(clean, [
    { id: 'S1', mass: '2.5' },
    { id: 'x', mass: 1 },
    { id: 'S3', mass: 4, site: 'south' }
  ])
)
