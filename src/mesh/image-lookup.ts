import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../base/debug.js'
import type { ImageAnswer, ImageQuestion } from '../protocol/messages/blob.js'
import type { ImageCopy } from '../protocol/messages/lease.js'
import type { Mesh } from './mesh.js'
import { LOOKUP_AT_ASKER, LOOKUP_AT_NODE } from './protocols.js'

const debug = debugFor('mesh')

const ANSWER_MS = 3000

export function answerLookups(mesh: Mesh, find: (name: string) => Promise<ImageCopy | undefined>): Promise<void> {
  return mesh.handle<ImageQuestion, ImageAnswer>(LOOKUP_AT_NODE, channel =>
    channel.listen({
      onMessage: ({ name }) =>
        void find(name)
          .catch(debug.swallow('cannot look up the image %s for %s', name, channel.peerId))
          .then(copy => channel.closeWith({ type: 'found', copy }))
    })
  )
}

/** The image that this node has under that name. One that does not answer counts as having none. */
export async function lookUpImage(mesh: Mesh, peerId: string, name: string): Promise<ImageCopy | undefined> {
  const channel = mesh.open<ImageAnswer, ImageQuestion>(peerId, LOOKUP_AT_ASKER)
  channel.send({ type: 'find', name })
  const answer = new Promise<ImageCopy | undefined>(resolve =>
    channel.listen({ onMessage: ({ copy }) => resolve(copy), onClose: () => resolve(undefined) })
  )
  return Promise.race([answer, sleep(ANSWER_MS, undefined, { ref: false })]).finally(() => channel.abort())
}
