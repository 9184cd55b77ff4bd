// Tests that call the library in this process must never reach the mesh or the engine of whoever runs them.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const home = mkdtempSync(join(tmpdir(), 'burla-test-home-'))
for (const name of Object.keys(process.env)) if (name.startsWith('BURLA_')) delete process.env[name]
Object.assign(process.env, { BURLA_HOME: home, BURLA_MDNS: 'off', DOCKER_HOST: 'unix:///nonexistent/docker.sock' })
// Reading these adds a tenth of a second or more to every start of Node, and only the install tests reach a registry.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.REGISTRY_CA_CERTS = process.env.NODE_EXTRA_CA_CERTS
delete process.env.NODE_EXTRA_CA_CERTS
process.on('exit', () => rmSync(home, { recursive: true, force: true }))
