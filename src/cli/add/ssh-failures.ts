// ssh has one exit code for all its failures, so only its words tell them apart.

const SSH_ITSELF = 255

interface Failure {
  words: RegExp
  remedy(host: string): string
  wantsAnswer?: boolean
}

const FAILURES: Failure[] = [
  {
    words: /^.*Host key for .* has changed.*/m,
    remedy: () => 'If the machine was installed anew, remove its old key with `ssh-keygen -R`.'
  },
  {
    words: /^Host key verification failed.*/m,
    remedy: host => `Run \`ssh ${host}\` once, and accept its key.`,
    wantsAnswer: true
  },
  {
    words: /^.*(Permission denied \(|Too many authentication failures).*/m,
    remedy: host => `Run \`ssh-copy-id ${host}\`, or name another user as in USER@HOST.`,
    wantsAnswer: true
  },
  {
    words: /^.*Could not resolve hostname.*/m,
    remedy: () => 'Check the name. Another port goes in ~/.ssh/config, or in ssh://HOST:PORT.'
  },
  { words: /^.*Connection refused.*/m, remedy: () => 'Start its ssh server, or run `burla-node join TOKEN` there.' },
  {
    words: /^.*(timed out|No route to host|is unreachable).*/m,
    remedy: () => 'Switch it on, and check that no firewall blocks ssh.'
  }
]

/** Why there is no shell, and the remedy. */
export function explainSsh(
  host: string,
  exitCode: number | null,
  complaint: string
): { message: string; wantsAnswer: boolean } {
  const lastLine = complaint.trim().split('\n').at(-1)?.trim() ?? ''
  const hasLoggedIn = exitCode !== null && exitCode !== SSH_ITSELF
  if (hasLoggedIn) {
    const remedy = 'On Windows, install burla-node there and run `burla-node service install TOKEN`.'
    return { message: `It gives this user no POSIX shell: ${lastLine}\n${remedy}`, wantsAnswer: false }
  }
  for (const failure of FAILURES) {
    const [line] = failure.words.exec(complaint) ?? []
    if (line) return { message: `${line.trim()}\n${failure.remedy(host)}`, wantsAnswer: failure.wantsAnswer ?? false }
  }
  return { message: `${lastLine}\nSee whether \`ssh ${host}\` works.`, wantsAnswer: false }
}
