import { resolve } from 'node:path'
import envPaths from 'env-paths'

export function homeDir(): string {
  return resolve(process.env.BURLA_HOME || envPaths('burla-node', { suffix: '' }).data)
}
