/** Columns that are empty in every row are left out. */
export function table(rows: string[][]): string {
  const widths = rows[0]!.map((_, column) => Math.max(...rows.map(row => row[column]!.length)))
  const isUsed = (column: number): boolean => rows.slice(1).some(row => row[column])
  return rows
    .map(row =>
      row
        .map((cell, column) => cell.padEnd(widths[column]!))
        .filter((_, column) => isUsed(column))
        .join('  ')
        .trimEnd()
    )
    .join('\n')
}
