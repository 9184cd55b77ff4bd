import { rmSync } from 'node:fs'
import { homedir, userInfo } from 'node:os'
import { join } from 'node:path'
import { attempt, insist, type Program, RESTART_SECONDS, STOP_SECONDS, type Supervisor } from './supervisor.js'

function plistOf(label: string, { argv, env }: Program): string {
  const tag = (name: string, text: string): string =>
    `<${name}>${text.replace(/[&<>]/g, char => `&#${char.charCodeAt(0)};`)}</${name}>`
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<!-- Written by burla-node service install, format 1. Running that again replaces this file. -->
<plist version="1.0"><dict>
<key>Label</key>${tag('string', label)}
<key>ProgramArguments</key><array>${argv.map(word => tag('string', word)).join('')}</array>
<key>EnvironmentVariables</key><dict>${Object.entries(env)
    .map(([name, value]) => tag('key', name) + tag('string', value))
    .join('')}</dict>
<key>RunAtLoad</key><true/>
<key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
<key>ThrottleInterval</key><integer>${RESTART_SECONDS}</integer>
<key>ExitTimeOut</key><integer>${STOP_SECONDS}</integer>
<key>ProcessType</key><string>Interactive</string>
</dict></plist>
`
}

export function launchd(name: string): Supervisor {
  const file = join(homedir(), 'Library', 'LaunchAgents', `${name}.plist`)
  const domain = `gui/${userInfo().uid}`
  return {
    file,
    startCommand: `launchctl kickstart -k ${domain}/${name}`,
    describe: program => plistOf(name, program),
    problem: () => attempt('launchctl', 'print', domain),
    isRunning: async () => !(await attempt('launchctl', 'print', `${domain}/${name}`)),
    enable: () => {},
    async start() {
      await attempt('launchctl', 'bootout', `${domain}/${name}`)
      await insist('launchctl', 'bootstrap', domain, file)
      return 'After a reboot, it starts when you log in.'
    },
    async remove() {
      await attempt('launchctl', 'bootout', `${domain}/${name}`)
      rmSync(file, { force: true })
    }
  }
}
