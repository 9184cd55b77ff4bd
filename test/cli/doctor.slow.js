import assert from 'node:assert/strict'
import { join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { decodeToken, encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { StandInGpus } from '../harness/gpus.js'
import { canMakeLan, findingsOf, LAN_NEEDS, withLan } from '../harness/lan.js'
import { Member } from '../harness/member.js'
import { cli, withMesh } from '../harness/mesh.js'
import { requires } from '../harness/processes.js'

const doctor = (mesh, env) => findingsOf(mesh.run([process.execPath, CLI, 'doctor', '--json'], { env }))

describe('burla-node doctor', () => {
  it('runs a trial job, and names a wrong key, other versions, a pause, and what the machine lacks', () =>
    withMesh([{ name: 'first' }], async mesh => {
      assert.match(await mesh.cli('doctor').output(), /^ok +A trial job ran on first\.\n/m)
      const gpus = new StandInGpus(join(mesh.dir, 'gpus'))
      gpus.fail('Failed to initialize NVML: Driver/library version mismatch')
      const BURLA_API_KEY = encodeToken({ ...decodeToken(mesh.token), key: newMeshKey() })
      const lacking = await doctor(mesh, { ...gpus.env, BURLA_PYTHON: 'none', BURLA_API_KEY })
      assert.match(lacking, /^problem key: The node at 127\.0\.0\.1:\d+ has a different key.*burla-node invite/m)
      assert.match(lacking, /^warning gpu: .*version mismatch.*Reboot/m)
      assert.match(lacking, /^note docker: .*no engine at.*DOCKER_HOST[^]*^note python: .*BURLA_PYTHON/m)

      await cli(mesh.daemons[0].home, ['pause']).output()
      const old = await Member.join(mesh, { name: 'old', version: '0.0.1', protocol: 1, state: 'off-hours' })
      await mesh.daemons[0].event('node-joined')
      const mixed = await doctor(mesh).finally(() => old.mesh.stop())
      assert.match(mixed, /^problem version: .*old has 0\.0\.1.*Install one release/m)
      assert.match(mixed, /^problem state: .*first is paused.*burla-node resume/m)
      await mesh.daemons[0].stop()
      assert.match(await doctor(mesh), /^problem port: The connection to .* is refused.*burla-node join/m)
    }))

  describe('on a LAN of network namespaces', () => {
    before(function () {
      requires(this, canMakeLan, LAN_NEEDS)
    })

    it('finds blocked multicast, and a blocked port that nothing makes up for, from either side', () =>
      withLan(3, {}, async (lan, a, b, laptop) => {
        await lan.join(a, [], { env: { BURLA_RELAY: 'off' } })
        const { home } = await lan.join(b, [lan.token])
        const healthy = await lan.doctorOn(b, { BURLA_HOME: home })
        assert.match(healthy, /^ok port: \S+ reaches[^]*^ok multicast[^]*^ok job/m)
        assert.doesNotMatch(healthy, /^(problem|warning) (?!disk)/m)
        b.filter('iifname eth0 tcp dport 7645 tcp flags & (syn | ack) == syn drop', 'udp dport 5353 drop')
        const [inside, outside] = await Promise.all([lan.doctorOn(b, { BURLA_HOME: home }), lan.doctorOn(laptop)])
        assert.match(inside, /^problem port: \S+ cannot reach this machine at 10\.77\.0\.2:7645.*ufw allow 7645\/tcp/m)
        assert.match(inside, /^warning multicast: .*UDP port 5353/m)
        assert.match(outside, /^problem port: \S+ is in the mesh, but 10\.77\.0\.2:7645 cannot be reached.*ufw allow/m)
        for (const found of [inside, outside])
          assert.match(found, /Nothing relays, because BURLA_RELAY turns relaying off on /)
      }))

    it('finds a missing route, a silent address and a full disk', () =>
      withLan(2, { defaultRoute: false }, async (lan, a, b) => {
        await lan.join(a, [])
        a.filter('drop')
        const { dir } = lan.board()
        const onSmallDisk = [
          ...b.node.slice(0, -1),
          'sh',
          '-c',
          'mount -t tmpfs -o size=1m none "$BURLA_HOME" && exec "$@"',
          'sh',
          process.execPath
        ]
        const found = await lan.doctorOn({ node: onSmallDisk }, { BURLA_HOME: dir })
        assert.match(found, /^warning route: .*no default route.*ip route add/m)
        assert.match(found, /^problem port: Nothing answers at 10\.77\.0\.1:7645.*ufw allow/m)
        assert.match(found, /^problem disk: 0\.0 GB free/m)
      }))
  })
})
