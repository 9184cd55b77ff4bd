import { createPrivateKey, createPublicKey, createSecretKey, type KeyObject } from 'node:crypto'
import { types } from 'node:util'
import type { Wire } from './kinds.js'

/** A Node or web class whose state is out of sight, but can be read and rebuilt through its methods. */
interface HostClass<T> {
  name: string
  matches(value: object): boolean
  read(value: T): Wire[]
  build(...parts: never[]): T
}

/** A Blob's bytes can only be read asynchronously: the encoder stops, and `whenBlobsAreRead` runs it again. */
class UnreadBlob extends Error {
  constructor(readonly blob: Blob) {
    super('a Blob has not been read yet')
  }
}

const blobBytes = new WeakMap<Blob, Uint8Array>()

function readBlob(blob: Blob): Uint8Array {
  const bytes = blobBytes.get(blob)
  if (!bytes) throw new UnreadBlob(blob)
  return bytes
}

/** Stays synchronous unless `encode` meets a Blob. */
export function whenBlobsAreRead<T>(encode: () => T | Promise<T>): T | Promise<T> {
  const retry = (error: unknown): Promise<T> => {
    if (!(error instanceof UnreadBlob)) throw error
    return error.blob.arrayBuffer().then(bytes => {
      blobBytes.set(error.blob, new Uint8Array(bytes))
      return whenBlobsAreRead(encode)
    })
  }
  try {
    const encoded = encode()
    return encoded instanceof Promise ? encoded.catch(retry) : encoded
  } catch (error) {
    return retry(error)
  }
}

function exactly(name: string): (value: object) => boolean {
  return value =>
    Object.getPrototypeOf(value) === (globalThis as unknown as Record<string, { prototype: object }>)[name]?.prototype
}

function host<T>(
  name: string,
  read: HostClass<T>['read'],
  build: HostClass<T>['build'],
  matches = exactly(name)
): HostClass<T> {
  return { name, matches, read, build }
}

export const HOST_CLASSES: HostClass<object>[] = [
  host<URL>(
    'URL',
    url => [url.href],
    (href: string) => new URL(href)
  ),
  host<URLSearchParams>(
    'URLSearchParams',
    params => [params.toString()],
    (query: string) => new URLSearchParams(query)
  ),
  host<object>(
    'TextEncoder',
    () => [],
    () => new TextEncoder()
  ),
  host<InstanceType<typeof TextDecoder>>(
    'TextDecoder',
    decoder => [decoder.encoding, decoder.fatal, decoder.ignoreBOM],
    (encoding: string, fatal: boolean, ignoreBOM: boolean) => new TextDecoder(encoding, { fatal, ignoreBOM })
  ),
  host<Blob>(
    'Blob',
    blob => [readBlob(blob), blob.type],
    (bytes: Buffer<ArrayBuffer>, type: string) => new Blob([bytes], { type })
  ),
  host<File>(
    'File',
    file => [readBlob(file), file.type, file.name, file.lastModified],
    (bytes: Buffer<ArrayBuffer>, type: string, name: string, lastModified: number) =>
      new File([bytes], name, { type, lastModified })
  ),
  host<DOMException>(
    'DOMException',
    error => [error.message, error.name, error.stack],
    (message: string, name: string, stack: string) => Object.assign(new DOMException(message, name), { stack })
  ),
  host<KeyObject>(
    'KeyObject',
    key => [
      key.type,
      key.type === 'secret'
        ? key.export()
        : key.export({ format: 'der', type: key.type === 'public' ? 'spki' : 'pkcs8' })
    ],
    (type: string, key: Buffer) => {
      if (type === 'secret') return createSecretKey(key)
      return type === 'public'
        ? createPublicKey({ key, format: 'der', type: 'spki' })
        : createPrivateKey({ key, format: 'der', type: 'pkcs8' })
    },
    types.isKeyObject
  ),
  ...(['Collator', 'NumberFormat', 'PluralRules', 'ListFormat', 'RelativeTimeFormat', 'Segmenter'] as const).map(
    name => {
      const Formatter = Intl[name] as new (locale: string, options: object) => { resolvedOptions(): { locale: string } }
      return host<InstanceType<typeof Formatter>>(
        `Intl.${name}`,
        formatter => [formatter.resolvedOptions().locale, JSON.stringify(formatter.resolvedOptions())],
        (locale: string, options: string) => new Formatter(locale, JSON.parse(options) as object),
        value => Object.getPrototypeOf(value) === Formatter.prototype
      )
    }
  )
]
