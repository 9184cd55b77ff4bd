// Hosts as a lab has them: a real sshd, an ordinary user, a name of their own, and nothing of ours installed.
import { execFileSync, spawnSync } from 'node:child_process'
import { chmodSync, chownSync, existsSync, mkdirSync, readFileSync, realpathSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { canMakeLan, Lan } from './lan.js'
import { Program, ROOT, until, writeFiles } from './processes.js'

const SSHD = '/usr/sbin/sshd'
const UID = 42_424
const USER = 'ada'

export const canRunSshd = canMakeLan && existsSync(SSHD) && spawnSync('ssh', ['-V']).status === 0
export const SSHD_NEEDS = 'root, iproute2, nftables and OpenSSH’s server and client'

const keygen = path => execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', path])
const onPath = name =>
  process.env.PATH.split(delimiter).flatMap(dir => (existsSync(join(dir, name)) ? join(dir, name) : []))

/** Its first host is the laptop, from which the user has a key to the others. */
export class SshLab extends Lan {
  #servers = []

  constructor(count) {
    super(count + 1)
    this.laptop = this.hosts[0]
    chmodSync(this.dir, 0o755)
    for (const name of ['user-key', 'host-key']) keygen(join(this.dir, name))
    const names = this.hosts.map(({ address }, at) => `Host ws${at}\n  HostName ${address}\n`)
    const files = { IdentityFile: 'user-key', UserKnownHostsFile: 'known-hosts' }
    const shared = Object.entries(files).map(([option, name]) => `  ${option} ${join(this.dir, name)}\n`)
    writeFiles(this.dir, {
      'known-hosts': `10.77.0.* ${readFileSync(join(this.dir, 'host-key.pub'))}`,
      'ssh-config': `${names.join('')}Host *\n  User ${USER}\n${shared.join('')}`,
      // ssh finds its configuration by the password file, whatever HOME is.
      'bin/ssh': `#!/bin/sh\nexec ${onPath('ssh')[0]} -F ${join(this.dir, 'ssh-config')} "$@"\n`
    })
    chmodSync(join(this.dir, 'bin/ssh'), 0o755)
    mkdirSync('/run/sshd', { recursive: true })
  }

  /**
   * Starts the sshd of `ws<number>`. `home` names its home folder, so that hosts can share one. `prepare` is shell
   * code that runs as root first, with the folder in `$home`.
   */
  async boot(
    number,
    { home = `home-${number}`, shell = '/bin/sh', hasNode = false, trusts = true, prepare = '' } = {}
  ) {
    const name = `ws${number}`
    const [dir, homeDir] = [join(this.dir, name), join(this.dir, home)]
    writeFiles(dir, {
      passwd: `${readFileSync('/etc/passwd')}${USER}:*:${UID}:${UID}::/home/${USER}:${shell}\n`,
      keys: trusts ? readFileSync(join(this.dir, 'user-key.pub')) : '',
      config: `HostKey ${this.dir}/host-key\nAuthorizedKeysFile /run/keys\nStrictModes no\nUsePAM no\nPidFile none\n`
    })
    mkdirSync(homeDir, { recursive: true })
    chownSync(homeDir, UID, UID)
    const nodes = new Set([process.execPath, ...onPath('node')].map(path => realpathSync(path)))
    const script = `set -e; hostname ${name}; home=/home/${USER}
      mount -t tmpfs none /run; mkdir /run/sshd; cp ${dir}/keys /run/keys
      mount -t tmpfs none /home; mkdir $home; mount --bind ${homeDir} $home
      mount --bind ${dir}/passwd /etc/passwd; mount --bind /dev/null /proc/stat
      [ ! -d /var/spool/cron/crontabs ] || mount -t tmpfs -o mode=1730,gid=$(stat -c %g /var/spool/cron/crontabs) none /var/spool/cron/crontabs
      ${hasNode ? `cp ${process.execPath} /run/node; mount -t tmpfs none /usr/local/bin; ln -s /run/node /usr/local/bin` : ''}
      ${[...nodes].map(path => `[ ! -e ${path} ] || mount --bind /dev/null ${path}`).join('\n')}
      [ ! -d ${ROOT} ] || mount -t tmpfs none ${ROOT}
      ${prepare}
      ${SSHD} -D -e -f ${dir}/config & wait`
    // With processes of its own, so that all of them end with it.
    const unshare = ['unshare', '--mount', '--uts', '--pid', '--mount-proc', '--kill-child']
    const server = new Program(
      ['ip', 'netns', 'exec', this.hosts[number].namespace, ...unshare, 'bash', '-c', script],
      { cwd: '/' }
    )
    this.#servers.push(server)
    await until(() => /Server listening/.test(server.stderr) || (server.process.exitCode !== null && server.output()))
    return server
  }

  /** The laptop's environment. It is in no mesh until `add` starts one. */
  clientEnvironment(extra) {
    const PATH = join(this.dir, 'bin') + delimiter + process.env.PATH
    return super.clientEnvironment({ PATH, BURLA_API_KEY: undefined, ...extra })
  }

  cli(...args) {
    return this.run([...this.laptop.node, CLI, ...args])
  }

  ssh(host, command) {
    return this.run(['ip', 'netns', 'exec', this.laptop.namespace, 'ssh', host, command])
  }

  async stop() {
    for (const server of this.#servers) server.process.kill('SIGKILL')
    await Promise.all(this.#servers.map(server => server.ended))
    await super.stop()
  }
}

export async function withSshLab(count, test) {
  const lab = new SshLab(count)
  try {
    await test(lab)
  } finally {
    await lab.stop()
  }
}
