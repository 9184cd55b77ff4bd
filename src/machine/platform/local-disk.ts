import { statfsSync } from 'node:fs'
import { isLinux } from './system.js'

/** Linux's numbers for the file systems that several machines can mount at once. FUSE has sshfs and GlusterFS. */
const NETWORK_TYPES = new Set(
  Object.values({
    nfs: 0x6969,
    smb: 0x517b,
    smb2: 0xfe534d42,
    cifs: 0xff534d42,
    afs: 0x5346414f,
    kafs: 0x6b414653,
    ceph: 0xc36400,
    lustre: 0xbd00bd0,
    gpfs: 0x47504653,
    beegfs: 0x19830326,
    gfs2: 0x1161970,
    ocfs2: 0x7461636f,
    v9fs: 0x1021997,
    fuse: 0x65735546
  })
)

/** Whether a folder that exists is on this machine's own disk. Only Linux is asked. */
export function diskOf(dir: string): 'local' | 'network' | 'unknown' {
  if (!isLinux) return 'unknown'
  return NETWORK_TYPES.has(statfsSync(dir).type >>> 0) ? 'network' : 'local'
}
