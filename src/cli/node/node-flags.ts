// The flags of `join` and `service install`.
import { type Command, Option } from 'commander'
import { DEFAULT_CACHE_GB } from '../../machine/home/cache.js'
import { DEFAULT_GROW_EVERY_SECONDS } from '../../node/daemon/grower.js'
import { DEFAULT_BODY_MB, DEFAULT_RATE } from '../../node/http/server.js'
import { DEFAULT_KEEP_DAYS, DEFAULT_STORE_GB } from '../../node/queues/space.js'
import type { Settings } from '../../node/settings.js'
import { DEFAULT_PORT } from '../../protocol/addresses.js'
import { DEFAULT_VOLUME_CACHE_GB } from '../../volumes/store/quota.js'
import * as flags from '../flags.js'

const SETTING_OF_FLAG: Record<string, keyof Settings> = {
  name: 'name',
  cpus: 'cpus',
  ram: 'ramGb',
  gpus: 'gpus',
  runtime: 'runtime',
  image: 'image',
  host: 'host',
  port: 'port',
  peer: 'peers',
  cache: 'cacheGb',
  store: 'storeGb',
  keepDays: 'keepDays',
  sharedDir: 'sharedDir',
  nfs: 'nfs',
  volumeStore: 'volumeStoreGb',
  volumeCache: 'volumeCacheGb',
  http: 'http',
  httpBody: 'httpBodyMb',
  httpRate: 'httpRate',
  metrics: 'metrics',
  hours: 'hours',
  whenIdle: 'idleMinutes',
  growCommand: 'growCommand',
  growEvery: 'growEverySeconds'
}

export function settingsFrom(options: object): Settings {
  const given = Object.entries(options).filter(([flag]) => flag in SETTING_OF_FLAG)
  return Object.fromEntries(
    given.map(([flag, value]) => [SETTING_OF_FLAG[flag]!, value === flags.AUTO ? undefined : value])
  )
}

export function addNodeFlags(command: Command): Command {
  return command
    .option('--name <name>', 'how this node is shown (default: the host name)', flags.orAuto(flags.name))
    .option(
      '--cpus <count>',
      'CPUs to offer (default: those that are free)',
      flags.orAuto(flags.numberFrom(0.01, 'CPUs'))
    )
    .option('--ram <gb>', 'GB of memory to offer (default: what is free)', flags.orAuto(flags.numberFrom(0.01, 'GB')))
    .option('--gpus <gpus>', 'GPUs to offer: a count, `none`, or device=0,2 (default: all)', flags.orAuto(flags.gpus))
    .addOption(
      new Option(
        '--runtime <runtime>',
        '`docker` runs every job in a container, and `process` none (default: those with an image)'
      ).choices([flags.AUTO, 'process', 'docker'])
    )
    .option(
      '--image <name>',
      'with --runtime docker, for jobs that name none (default: just Node)',
      flags.orAuto(flags.image)
    )
    .option('--host <ip>', 'address to listen on (default: all)', flags.orAuto(flags.host))
    .option(
      '--port <port>',
      `TCP port; 0 picks one (default: ${DEFAULT_PORT}, or any if that is taken)`,
      flags.orAuto(flags.port)
    )
    .option('--peer <address>', 'a node to dial, as HOST[:PORT]; repeatable; `none` clears the list', flags.peers)
    .option(
      '--cache <gb>',
      `GB of disk for code and npm packages (default: ${DEFAULT_CACHE_GB})`,
      flags.orAuto(flags.numberFrom(0, 'GB'))
    )
    .option(
      '--store <gb>',
      `GB of disk for detached jobs and deployments (default: ${DEFAULT_STORE_GB})`,
      flags.orAuto(flags.numberFrom(0, 'GB'))
    )
    .option(
      '--keep-days <days>',
      `how long a detached job is kept after it ends (default: ${DEFAULT_KEEP_DAYS})`,
      flags.orAuto(flags.numberFrom(0.00001, 'days'))
    )
    .option(
      '--shared-dir <folder>',
      'where this node has volumes; it shows the files of the default one (default: in its home)',
      flags.orAuto(flags.folder)
    )
    .option('--nfs', 'every machine mounts --shared-dir, so volumes are used there in place, and nothing is copied')
    .option('--no-nfs', 'undo --nfs')
    .option(
      '--volume-store <gb>',
      'GB of disk for the copies of volumes that it keeps (default: what is free)',
      flags.orAuto(flags.numberFrom(0, 'GB'))
    )
    .option(
      '--volume-cache <gb>',
      `GB of disk for other files of volumes, and Python environments (default: ${DEFAULT_VOLUME_CACHE_GB}, or a tenth of the disk if that is more)`,
      flags.orAuto(flags.numberFrom(0, 'GB'))
    )
    .option(
      '--http <[host:]port>',
      'serve the deployments marked `http`; the host is 127.0.0.1 unless given',
      flags.orAuto(flags.listener)
    )
    .option(
      '--http-body <mb>',
      `the largest body of a request (default: ${DEFAULT_BODY_MB})`,
      flags.orAuto(flags.numberFrom(0.001, 'MB'))
    )
    .option(
      '--http-rate <count>',
      `requests a second from one address (default: ${DEFAULT_RATE})`,
      flags.orAuto(flags.numberFrom(0.1, 'requests'))
    )
    .option(
      '--metrics <[host:]port>',
      'serve Prometheus metrics; the host is 127.0.0.1 unless given',
      flags.orAuto(flags.listener)
    )
    .option(
      '--hours <hours>',
      'when to work, such as "Mon-Fri 19:00-07:00, Sat-Sun" (default: always)',
      flags.orAuto(flags.hours)
    )
    .addOption(
      new Option('--when-idle [minutes]', 'work only once nobody has used this machine for this long')
        .preset('5')
        .argParser(flags.orAuto(flags.numberFrom(0.01, 'minutes')))
    )
    .option(
      '--grow-command <command>',
      'shell command that starts more machines, for jobs with `grow`',
      flags.orAuto(flags.command)
    )
    .option(
      '--grow-every <seconds>',
      `the least time between two runs of it (default: ${DEFAULT_GROW_EVERY_SECONDS})`,
      flags.orAuto(flags.numberFrom(1, 'seconds'))
    )
    .addHelpText(
      'after',
      '\nFlags are remembered, so a restart needs none. The value `auto` returns one to its default.'
    )
}
