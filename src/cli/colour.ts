const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 }

export type Colour = keyof typeof CODES

export const isScreen = (): boolean => process.stdout.isTTY && process.env.TERM !== 'dumb'

/** For stdout. Colour only ever repeats what the words say. */
export const paint = (colour: Colour, text: string): string =>
  isScreen() && !process.env.NO_COLOR ? `\x1b[${CODES[colour]}m${text}\x1b[0m` : text

/** Other people's text must not act on this terminal. */
export const oneLine = (text: string): string => text.replace(/\p{Cc}+/gu, ' ')
