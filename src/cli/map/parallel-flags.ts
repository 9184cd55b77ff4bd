// GNU parallel's flags, and our way to do what each does. A flag that `map` has itself never gets here.

/** These ask for what `map` does anyway. */
const ACCEPTED = ['-k', '--keep-order', '--keeporder', '--group', '-q', '--quote', '--will-cite', '--no-notice']

const OUR_WAYS: [flags: string, way: string][] = [
  ['-a --arg-file --argfile :::: ::::+', 'name one file of inputs with --input FILE.'],
  ['::: :::+', 'pipe the inputs in, as in: printf "%s\\n" a b | burla-node map -- …'],
  ['--link --xapply', 'put the values side by side in a table, and use its columns as {1} and {2}.'],
  ['-C --colsep --col-sep', 'give the character between columns with --delimiter.'],
  ['--csv', 'pass --format csv.'],
  ['-d', 'put one input on each line, or separate them with NULs and pass -0.'],
  ['-r --no-run-if-empty', 'leave it out, since blank lines are skipped.'],
  ['--header --skip-first-line', 'write a column’s name in braces, as {name}, or pass --header-line 1.'],
  ['--joblog', '--checkpoint FILE records what is done, and --json prints each input’s exit code.'],
  [
    '--resume --resume-failed --retry-failed',
    'with --checkpoint FILE, the same command run again does only what failed or never finished.'
  ],
  ['--halt --halt-on-error', 'pass --fail-fast to stop at a failed input.'],
  ['--bar --eta', 'pass --progress.'],
  ['-S --sshlogin --sshloginfile --slf', 'run `burla-node join` on each machine, and map uses them all.'],
  ['--onall --nonall', 'map runs each input once, on any node that has room.'],
  [
    '--transfer --transferfile --transfer-file --tf --basefile --bf',
    'files that the command names travel by themselves, and --files GLOB sends more.'
  ],
  ['--return', 'files that the command writes come back by themselves, unless you pass --no-files.'],
  [
    '--trc',
    'files that the command names travel and its outputs come back by themselves, and --files GLOB sends more.'
  ],
  ['--cleanup', 'leave it out, since map looks after the files that it sends, or pass --no-files to send none.'],
  ['--workdir --work-dir --wd', 'start map in the folder that you want, or pass --volume NAME.'],
  ['-P --max-procs', 'give the most calls at once, across the mesh, with -j COUNT.'],
  [
    '-n --max-args -N --max-replace-args -L --max-lines -X --xargs',
    'each call gets one input, so put several values in a row of a table and use {1} and {2}.'
  ],
  ['-I --replace', 'write {} for the input, and {{}} for the braces themselves.'],
  ['--tag --tagstring --tag-string', 'pass --json, which prints each input with its output.'],
  ['--results --result --res', 'pass --json, and redirect its lines of input, output and exit code to a file.'],
  [
    '-u --ungroup --line-buffer --linebuffer --line-buffered --lb',
    'each input’s output is printed whole and in order, and --progress shows how far the job is.'
  ],
  [
    '--pipe --pipepart --pipe-part --block --block-size',
    'a command has no stdin, so cut the data into files with `split` and pipe in their names.'
  ],
  ['--delay', 'limit the calls at once with -j COUNT, or space out retries with --retry-delay SECONDS.'],
  ['--memfree --memsuspend', 'reserve memory for each call with --ram GB.'],
  ['--load', 'reserve CPUs for each call with --cpu COUNT.'],
  ['--shuf', 'pipe the inputs through `shuf`.'],
  ['--dryrun', 'pass --dry-run.']
]

export const isAccepted = (flag: string): boolean => ACCEPTED.includes(flag)

/** One sentence, if we know the flag or separator. */
export function answerTo(flag: string): string | undefined {
  const [, way] = OUR_WAYS.find(([flags]) => flags.split(' ').includes(flag)) ?? []
  return way && `map has no ${flag}; ${way}`
}

/** For a `-j` that depends on the number of CPUs. */
export function answerToJobs(typed: string): string | undefined {
  if (/^[-+]?0$|^100%$/.test(typed)) return `map has no -j ${typed}; leave it out to use every free CPU of the mesh.`
  if (/^[-+]\d+$|%$/.test(typed))
    return `map has no -j ${typed}; give a count for the whole mesh, or each call’s share with --cpu, such as --cpu 2 for half as many calls.`
  return undefined
}
