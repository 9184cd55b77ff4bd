import { useEffect, useState } from 'preact/hooks'

const POLL_MS = 1000

export async function ask<T>(path: string, method = 'GET'): Promise<T> {
  const token = new URLSearchParams(location.search).get('token')
  const response = await fetch(`/api/${path}`, { method, headers: { authorization: `Bearer ${token}` } }).catch(() => {
    throw new Error('The dashboard has stopped. Run `burla-node dashboard` again, and open the address that it prints.')
  })
  if (!response.ok) throw new Error(await response.text())
  return (await response.json()) as T
}

/** The latest answer stands while later ones fail. A hidden tab asks nothing. */
export function usePolled<T>(path: string): { value?: T; error?: string } {
  const [state, setState] = useState<{ value?: T; error?: string }>({})
  useEffect(() => {
    let timer: number | undefined
    let isWanted = true
    const poll = async (isFirst = false): Promise<void> => {
      try {
        const value = document.hidden && !isFirst ? undefined : await ask<T>(path)
        if (value && isWanted) setState({ value })
      } catch (error) {
        if (isWanted) setState(before => ({ ...before, error: (error as Error).message }))
      }
      if (isWanted) timer = setTimeout(() => void poll(), POLL_MS)
    }
    void poll(true)
    return () => {
      isWanted = false
      clearTimeout(timer)
    }
  }, [path])
  return state
}
