import assert from 'node:assert/strict'
import { whyWindowsRefuses } from '../../src/machine/platform/disk-names.js'

describe('the names that Windows refuses', () => {
  it('have a forbidden character, a device’s name, or a dot or space at the end, in any part', () => {
    for (const path of ['a:b', 'a?/b', '*', 'a\tb', 'a|b', 'CON', 'x/nul.tar.gz', 'Com1 .txt', 'lpt²', 'a./b', 'a '])
      assert.ok(whyWindowsRefuses(path), path)
  })

  it('are no others', () => {
    for (const path of ['console', 'a.con', 'com10', '.hidden', ' a', 'é 日本 (1) #%&.txt'])
      assert.equal(whyWindowsRefuses(path), undefined)
  })
})
