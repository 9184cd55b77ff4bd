import type { Debugger, InspectorNotification } from 'node:inspector'
import { runInThisContext } from 'node:vm'
import { type Script, scriptById } from '../source/scripts.js'
import { connected, enableDebugger, post, valueOf } from './session.js'

export interface PausedFrame {
  script: Script
  offset: number
  /** Innermost first. Unlike a closure's, they have the variables that live only on the stack. */
  scopes(): object[]
}

/** The frames of the stack that are in wanted scripts, innermost first. */
export function pausedFrames(isWanted: (script: Script) => boolean): PausedFrame[] {
  enableDebugger()
  const frames: PausedFrame[] = []
  const onPause = ({ params: { callFrames } }: InspectorNotification<Debugger.PausedEventDataType>): void => {
    try {
      for (const { location, scopeChain } of callFrames) {
        const script = scriptById(location.scriptId)
        if (!script || !isWanted(script)) continue
        const scopes = scopeChain.filter(scope => scope.type !== 'global').map(scope => valueOf(scope.object) as object)
        frames.push({ script, offset: script.offsetOf(location), scopes: () => scopes })
      }
    } finally {
      post('Debugger.resume')
    }
  }
  connected().on('Debugger.paused', onPause)
  try {
    runInThisContext('debugger')
  } finally {
    connected().off('Debugger.paused', onPause)
  }
  return frames
}
