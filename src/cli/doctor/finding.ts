/** A `problem` keeps nodes apart, jobs from running or files from being read. A `warning` may. A `note` only rules some jobs out. */
export type Level = 'ok' | 'note' | 'warning' | 'problem'

export interface Finding {
  /** Stable, for scripts. */
  check: string
  level: Level
  message: string
  remedy?: string
}

export const finding = (check: string, level: Level, message: string, remedy?: string): Finding => ({
  check,
  level,
  message,
  remedy
})

const DISK_GB = { problem: 0.2, warning: 2 }

export function diskFinding(freeGb: number, where: string): Finding {
  const level = freeGb < DISK_GB.problem ? 'problem' : freeGb < DISK_GB.warning ? 'warning' : 'ok'
  const remedy =
    'Free some space, or point BURLA_HOME or TMPDIR at a larger disk. --cache, --store and --volume-cache cap what a node keeps.'
  return finding('disk', level, `${freeGb.toFixed(1)} GB free ${where}.`, level === 'ok' ? undefined : remedy)
}
