import { remoteParallelMap } from 'burla-node'
import { enableMapSet, enablePatches, produceWithPatches } from 'immer'

enableMapSet()
enablePatches()
const stock = new Map([['vials', 10]])

console.log(
  JSON.stringify(
    await remoteParallelMap(
      used => {
        const [next, patches] = produceWithPatches(stock, draft => {
          draft.set('vials', draft.get('vials') - used)
        })
        return [next.get('vials'), patches]
      },
      [3, 4]
    )
  )
)
