// What a shared, cloned or renamed machine's home folder hides.
import { listed } from '../../base/format.js'
import { Login } from '../../machine/home/home.js'
import { findStranded } from '../../node/daemon/former-names.js'
import { hasLeftSharers, hasLostKey } from '../../node/daemon/new-mesh.js'
import { type Finding, finding } from './finding.js'

function checkKey(login: Login): Finding[] {
  if (login.hasOwnKey && login.sharers().length > 0) {
    const what = `This machine is in another mesh than others with its home folder: ${listed(login.sharers())}.`
    return [
      finding('key', 'note', what, 'To use theirs, run `burla-node invite` there and `burla-node login TOKEN` here.')
    ]
  }
  if (login.hasKey) return []
  const lost = hasLostKey(login)
  if (lost) return [finding('key', 'problem', lost.message, lost.remedy)]
  const left = hasLeftSharers(login)
  return left ? [finding('key', 'note', left.message, left.remedy)] : []
}

export async function checkHome(home: string): Promise<Finding[]> {
  const stranded = await findStranded(home)
  return [
    ...checkKey(new Login(home)),
    ...stranded.map(({ message, remedy }) => finding('home', 'warning', message, remedy))
  ]
}
