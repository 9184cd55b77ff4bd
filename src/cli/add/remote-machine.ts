// One machine that is being added: it gets the program, and the program then installs itself.
import * as v from 'valibot'
import { inQuotes } from '../../base/shell.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { type Adoption, Installed, Looked } from './adoption.js'
import { type Kit, NODE_PREFIX } from './kits.js'
import type { Outcome, RemoteShell } from './remote-shell.js'

const COPY_MS = 900_000
/** The old node may take 90 s to stop, and the new one 60 s to start. */
const INSTALL_MS = 300_000
const CANNOT_EXECUTE = 126

/** What `uname -sm` says on the machines that can run this Node. */
const UNAMES: Record<string, string | undefined> = {
  'linux x64': 'Linux x86_64',
  'linux arm64': 'Linux aarch64',
  'darwin x64': 'Darwin x86_64',
  'darwin arm64': 'Darwin arm64'
}

const IS_RECENT = inQuotes(
  'var v = process.versions.node.split("."); process.exit(v[0] * 1000 + +v[1] >= 20019 ? 0 : 1)'
)

/** A login over ssh often lacks the PATH that nvm and Homebrew set up. */
const FIND_NODE = `node=
for one in "$(command -v node)" "$kits"/${NODE_PREFIX}*/bin/node "$HOME"/.nvm/versions/node/*/bin/node /opt/homebrew/bin/node; do
  if [ -x "$one" ] && "$one" -e ${IS_RECENT}; then node=$one; break; fi
done
[ -n "$node" ]`

const PREPARE = `unset BURLA_API_KEY; draft=; trap '[ -z "$draft" ] || rm -rf "$draft"' EXIT; trap exit HUP PIPE TERM
kits=\${BURLA_HOME:-\${XDG_DATA_HOME:-$HOME/.local/share}/burla-node}/added-1
(umask 077; mkdir -p "$kits") && draft=$(mktemp -d "$kits/draft-XXXXXX")`

/** Machines that share a home folder may do this at once. Unlike `mv`, it never puts one folder into the other. */
const RENAME = inQuotes('require("fs").renameSync(process.argv[1], process.argv[2])')

const ANOTHER_HOME =
  'Or set BURLA_HOME there to a folder on another disk, in a file that ssh’s logins read, such as ~/.bashrc.'
const INSTALL_NODE = 'Install Node 20.19 or later there, and add it again.'

const firstLine = ({ output }: Outcome): string => output.split('\n')[0] ?? ''

export class RemoteMachine {
  #program = ''

  constructor(
    readonly host: string,
    private readonly shell: RemoteShell
  ) {}

  /** The same for two names of one machine and account. */
  async fingerprint(): Promise<string> {
    return (await this.shell.run('uname -n; id -u; echo "$HOME $BURLA_HOME"; echo "$SSH_CONNECTION" | cut -d" " -f3-'))
      .output
  }

  /** Returns whether Node had to be copied too. */
  async receive(program: Kit, node: () => Kit): Promise<boolean> {
    const prepared = await this.shell.run(PREPARE)
    if (prepared.status !== 0)
      throw new ConfigurationError(
        `Its home folder cannot be written: ${firstLine(prepared)}\nMake it writable. ${ANOTHER_HOME}`
      )
    const lacksNode = (await this.shell.run(FIND_NODE)).status !== 0
    if (lacksNode) await this.#receiveNode(node)
    this.#program = `"$kits"/${program.name}/dist/cli.js`
    const hasProgram = (await this.shell.run(`[ -f ${this.#program} ]`)).status === 0
    if (hasProgram) return lacksNode
    await this.#unpack(program)
    await this.#keep(program, '"$node"')
    return lacksNode
  }

  look(adoption: Adoption): Promise<Looked> {
    return this.#ask('look', adoption, Looked)
  }

  install(adoption: Adoption): Promise<Installed> {
    return this.#ask('install', adoption, Installed)
  }

  close(): void {
    this.shell.close()
  }

  async #receiveNode(node: () => Kit): Promise<void> {
    const { output: theirs } = await this.shell.run('uname -sm')
    const ours = `${process.platform} ${process.arch}`
    if (theirs !== UNAMES[ours])
      throw new ConfigurationError(
        `It has no Node 20.19 or later, and this machine’s is for ${ours}, not for ${theirs}.\n${INSTALL_NODE}`
      )
    const kit = node()
    await this.#unpack(kit)
    const drafted = `"$draft"/${kit.name}/bin/node`
    const tried = await this.shell.run(`${drafted} -e ${IS_RECENT}`)
    if (tried.status === CANNOT_EXECUTE)
      throw new ConfigurationError(
        `It has no Node, and programs in its home folder may not run, as on a disk that is mounted noexec.\n${INSTALL_NODE} ${ANOTHER_HOME}`
      )
    if (tried.status !== 0)
      throw new ConfigurationError(
        `It has no Node 20.19 or later, and this machine’s does not run there: ${firstLine(tried)}\n${INSTALL_NODE}`
      )
    await this.#keep(kit, drafted)
    await this.shell.run(`node="$kits"/${kit.name}/bin/node`)
  }

  async #unpack(kit: Kit): Promise<void> {
    const dir = `"$draft"/${kit.name}`
    const unpacked = await this.shell.feed(`mkdir ${dir} && tar -xzmf - -C ${dir}`, await kit.packed(), COPY_MS)
    if (unpacked.status !== 0)
      throw new ConfigurationError(
        `The program cannot be copied to it: ${firstLine(unpacked)}\nIt needs tar, gzip and 150 MB in its home folder. ${ANOTHER_HOME}`
      )
  }

  async #keep({ name }: Kit, node: string): Promise<void> {
    const kept = await this.shell.run(`${node} -e ${RENAME} "$draft"/${name} "$kits"/${name} || [ -d "$kits"/${name} ]`)
    if (kept.status !== 0) throw new ConfigurationError(`The program cannot be kept there: ${kept.output}`)
  }

  /** The token goes on stdin, so that no list of processes shows it. */
  async #ask<T>(step: string, adoption: Adoption, answer: v.GenericSchema<unknown, T>): Promise<T> {
    const request = Buffer.from(JSON.stringify(adoption))
    const { status, output } = await this.shell.feed(`"$node" ${this.#program} adopt ${step}`, request, INSTALL_MS)
    const line = output.split('\n').findLast(one => one.startsWith('{'))
    if (status === 0 && line) return v.parse(answer, JSON.parse(line))
    throw new ConfigurationError(output.replace(/^[^]*?^burla-node: /m, ''))
  }
}
