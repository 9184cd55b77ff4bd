import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { ROOT } from './harness/processes.js'

const pagesIn = dir => readdirSync(join(ROOT, dir)).flatMap(name => (name.endsWith('.md') ? join(ROOT, dir, name) : []))
const prose = page => readFileSync(page, 'utf8').replace(/```[^]*?```/g, '')
const anchorsOf = page =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  )

describe('the docs', () => {
  it('link only to files and headings that exist', () => {
    const links = ['.', 'docs', 'spec', 'examples'].flatMap(pagesIn).flatMap(page =>
      [...prose(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
        page,
        target: path ? join(dirname(page), path) : page,
        anchor
      }))
    )
    assert(links.length > 100)
    assert.deepEqual(
      links.filter(({ target, anchor }) => !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor))),
      []
    )
  })

  it('and the messages never have npx run this package, whose name on the registry is not ours', () => {
    const sources = ['src', 'python/src'].flatMap(dir =>
      readdirSync(join(ROOT, dir), { recursive: true }).flatMap(name =>
        /\.(tsx?|py)$/.test(name) ? join(ROOT, dir, name) : []
      )
    )
    const files = [...['.', 'docs', 'spec', 'examples'].flatMap(pagesIn), ...sources]
    assert.deepEqual(
      files.filter(file => /\b(npx|npm exec)( -\S*)* burla-node/.test(readFileSync(file, 'utf8'))),
      []
    )
  })
})
