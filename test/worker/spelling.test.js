import assert from 'node:assert/strict'
import { posix, win32 } from 'node:path'
import { pathInProject } from '../../src/volumes/project/names.js'
import { Spelling } from '../../src/worker/paths/spelling.js'

describe('the paths of a script on another system', () => {
  it('of Windows are absolute on Linux, also behind a working directory', () => {
    const spelling = new Spelling('C:\\lab', '/work', posix)
    for (const typed of ['C:\\lab\\in\\a', 'c:/lab/in/a', '/C:/lab/C:\\lab\\in\\a', 'in\\a'])
      assert.equal(spelling.absolute(typed), '/C:/lab/in/a')
    assert.equal(spelling.forScript('/C:/lab/in/a'), 'C:\\lab\\in\\a')
    assert.equal(spelling.forScript('/etc/hosts'), '/etc/hosts')
  })

  it('of Linux are on the worker’s drive on Windows', () => {
    const spelling = new Spelling('/home/me', 'D:\\work', win32)
    assert.equal(spelling.absolute('/workspace/shared'), 'D:\\workspace\\shared')
    assert.equal(spelling.forScript('D:\\home\\me\\in\\a'), '/home/me/in/a')
    assert.equal(spelling.forScript('E:\\home\\me'), 'E:\\home\\me')
  })

  it('keep a backslash between two Linux machines', () => {
    assert.equal(new Spelling('/home/me', '/work', posix).here('a\\b'), 'a\\b')
  })

  it('name the files of a folder on Windows in any spelling', () => {
    for (const typed of ['in\\a', 'c:\\LAB\\in\\a', 'C:/lab/in/a', 'file:///C:/lab/in/a', '\\lab\\in\\a'])
      assert.equal(pathInProject('C:\\lab', typed), 'in/a')
    for (const typed of ['D:\\lab\\a', '..\\a', '\\\\server\\share\\a'])
      assert.equal(pathInProject('C:\\lab', typed), undefined)
  })
})
