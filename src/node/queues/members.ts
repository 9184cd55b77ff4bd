/** What queues need to know of the mesh's members, also of those that are switched off. */
export interface Members {
  nameOf(peerId: string): string | undefined
  /** Nobody waits for such a node. */
  isGoneForGood(peerId: string): boolean
}
