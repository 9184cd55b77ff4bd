import { z } from 'zod'

export const Reading = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('heat'), kelvin: z.number().transform(kelvin => Math.round(kelvin - 273.15)) }),
  z.object({ kind: z.literal('note'), text: z.string().trim() })
])
export type Reading = z.infer<typeof Reading>
