import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import * as v from 'valibot'
import { StoredFile } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { machineDir } from '../settings.js'

const Token = v.pipe(v.string(), v.regex(/^[\w.~+/=-]{16,512}$/))

/** `BURLA_HTTP_TOKEN`, or else this machine's own, which is made at first use. */
export function httpToken(home: string, renew = false): string {
  const given = process.env.BURLA_HTTP_TOKEN
  if (given && !v.is(Token, given))
    throw new ConfigurationError('BURLA_HTTP_TOKEN must be 16 to 512 letters, digits or ._~+/=-')
  if (given?.startsWith('burla1_'))
    throw new ConfigurationError(
      'BURLA_HTTP_TOKEN is a mesh token, which would let every HTTP caller run any code. Use another secret.'
    )
  if (given) return given
  const file = new StoredFile(
    join(machineDir(home), 'http.json'),
    1,
    v.object({ token: Token }),
    'Run `burla-node http-token --renew`.'
  )
  if (renew || !file.read()) file.write({ token: `burla_http_${randomBytes(24).toString('base64url')}` })
  return file.read()!.token
}
