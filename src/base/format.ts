// The dashboard's page uses these too, so they need nothing of Node.

export function formatDuration(seconds: number): string {
  if (seconds < 90) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`
}

export const formatNumber = (value: number): string =>
  value.toLocaleString('en-US', { maximumFractionDigits: value < 1 ? 2 : value < 10 ? 1 : 0 })

export const counted = (count: number, noun: string): string =>
  `${formatNumber(count)} ${noun}${count === 1 ? '' : 's'}`

export function listed(names: string[], most = 5): string {
  return [...names.slice(0, most), ...(names.length > most ? [`${names.length - most} more`] : [])].join(', ')
}

/** Of files, which may have any name. */
export function quotedList(paths: string[], most = 5): string {
  const quoted = paths.toSorted().map(path => JSON.stringify(path))
  return listed(quoted, most)
}

export function inBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3))
  const amount = bytes / 1000 ** power
  return `${amount.toFixed(power > 0 && amount < 100 ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}
