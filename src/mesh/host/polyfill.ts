// libp2p calls this, and Node 20 lacks it.
if (!Object.hasOwn(Promise, 'withResolvers')) {
  Object.defineProperty(Promise, 'withResolvers', {
    configurable: true,
    writable: true,
    value: <T>(): PromiseWithResolvers<T> => {
      const parts = {} as PromiseWithResolvers<T>
      parts.promise = new Promise<T>((resolve, reject) => Object.assign(parts, { resolve, reject }))
      return parts
    }
  })
}
