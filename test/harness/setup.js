// Tests that call the library in this process must never reach the mesh or the engine of whoever runs them.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const home = mkdtempSync(join(tmpdir(), 'burla-test-home-'))
for (const name of Object.keys(process.env)) if (name.startsWith('BURLA_')) delete process.env[name]
Object.assign(process.env, { BURLA_HOME: home, BURLA_MDNS: 'off', DOCKER_HOST: 'unix:///nonexistent/docker.sock' })
process.on('exit', () => rmSync(home, { recursive: true, force: true }))
