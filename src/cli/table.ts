/** Columns that are empty in every row are left out. */
export function table(rows: string[][]): string {
  const widths = rows[0]!.map((_, column) => rows.reduce((widest, row) => Math.max(widest, row[column]!.length), 0))
  const isUsed = widths.map((_, column) => rows.slice(1).some(row => row[column]))
  return rows
    .map(row =>
      row
        .map((cell, column) => cell.padEnd(widths[column]!))
        .filter((_, column) => isUsed[column])
        .join('  ')
        .trimEnd()
    )
    .join('\n')
}

/** Local time as 2026-01-31 18:00:00, which is how Swedish writes it. */
export const when = (date: Date | null | undefined): string => date?.toLocaleString('sv-SE') ?? ''
