declare const BURLA_VERSION: string | undefined

/** The build fills this in from package.json. */
export const VERSION: string = typeof BURLA_VERSION === 'string' ? BURLA_VERSION : 'source'
