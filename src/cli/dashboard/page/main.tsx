import { type JSX, render } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { counted } from '../../../base/format.js'
import type { MeshView } from '../../watch/view.js'
import { usePolled } from './api.js'
import { Job } from './job.js'
import { Jobs } from './jobs.js'
import { Nodes } from './nodes.js'

const THEMES = ['system', 'light', 'dark']

function Theme(): JSX.Element {
  const [theme, setTheme] = useState(localStorage.getItem('theme') ?? 'system')
  useEffect(() => {
    document.documentElement.dataset.theme = theme
    localStorage.setItem('theme', theme)
  }, [theme])
  return (
    <label class="quiet">
      Theme{' '}
      <select value={theme} onChange={event => setTheme(event.currentTarget.value)}>
        {THEMES.map(name => (
          <option key={name}>{name}</option>
        ))}
      </select>
    </label>
  )
}

/** The chosen job is in the address, so that the back button and a reload work. */
function useChosenId(): string {
  const [id, setId] = useState(location.hash.slice(1))
  useEffect(() => addEventListener('hashchange', () => setId(location.hash.slice(1))), [])
  return id
}

function Page(): JSX.Element {
  const { value: mesh, error } = usePolled<MeshView>('mesh')
  const chosenId = useChosenId()
  const chosen = mesh?.jobs.find(job => job.id === chosenId)
  const here = mesh?.nodes.filter(node => node.state !== 'away') ?? []
  const cpus = here.reduce((sum, node) => sum + node.cpus, 0)
  const problem = error ?? mesh?.problem
  return (
    <>
      <header>
        <h1>burla-node</h1>
        <p class="quiet">{mesh ? `${counted(here.length, 'node')}, ${counted(cpus, 'CPU')}` : 'Asking the nodes…'}</p>
        <Theme />
      </header>
      <main>
        {problem && (
          <p role="alert" class="problem">
            {error ? error : `Trying again: ${problem}\n\`burla-node doctor\` looks for the cause.`}
          </p>
        )}
        {mesh && <Nodes nodes={mesh.nodes} now={mesh.now} />}
        {mesh && <Jobs mesh={mesh} chosenId={chosenId} />}
        {mesh && chosen && <Job key={chosen.id} job={chosen} mesh={mesh} />}
      </main>
    </>
  )
}

render(<Page />, document.body.appendChild(document.createElement('div')))
