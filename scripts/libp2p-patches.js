// What the build changes in libp2p, which has no option for any of it.
import { readFileSync } from 'node:fs'

const LIBP2P_FILE = /node_modules.(libp2p|@libp2p|@chainsafe).*\.js$/

const PATCHES = [
  // One backward jump of the wall clock turns adaptive time-outs into NaN, and every DHT query fails from then on.
  ['Date.now()', 'Math.floor(performance.timeOrigin + performance.now())'],
  // Gossipsub gives its decoder the limits on control messages under a name that the decoder does not read.
  ['control$: {', 'control: {']
]

function patched(contents, onUsed) {
  for (const patch of PATCHES.filter(([before]) => contents.includes(before))) {
    contents = contents.replaceAll(...patch)
    onUsed(patch)
  }
  return contents
}

export const libp2pPatches = {
  name: 'libp2p-patches',
  setup(build) {
    const unused = new Set(PATCHES)
    build.onLoad({ filter: LIBP2P_FILE }, ({ path }) => ({
      contents: patched(readFileSync(path, 'utf8'), patch => unused.delete(patch))
    }))
    build.onEnd(() => ({ errors: [...unused].map(([before]) => ({ text: `libp2p no longer has: ${before}` })) }))
  }
}
