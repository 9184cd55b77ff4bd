import assert from 'node:assert/strict'
import { cpus, gpus, scaling, Simulation } from './simulation.js'

const FAULTS_FOR_MS = 20_000

function randomJob(world) {
  const [inputs, durationMs] = world.pick([
    [3, () => 1],
    [3000, () => 0.5],
    [200, index => 20 + (index % 7) * 30],
    [500, index => (index > 300 && index < 310 ? 1500 : 0.1)],
    [6, () => 12_000]
  ])
  const maxRetries = world.pick([0, 2])
  const troubled = world.random() < 0.4
  const fate = (index, attempt) => {
    if (!troubled) return undefined
    if (index % 97 === 5) return 'threw'
    if (index % 89 === 1 && attempt <= maxRetries) return 'threw'
    return index === 2 ? 'crash' : undefined
  }
  return {
    inputs,
    durationMs,
    fate,
    maxRetries,
    expected: index => fate(index, Infinity),
    lazy: world.random() < 0.3,
    needs: world.pick([cpus(1), cpus(1), cpus(0.5, 1), cpus(2, 3)]),
    maxParallelism: world.pick([undefined, undefined, 1, 3])
  }
}

/** The same, perhaps with GPUs, concurrency or batches, and perhaps as a pool. */
function richJob(world) {
  const job = randomJob(world)
  const sometimes = (chance, value) => (world.random() < chance ? value : undefined)
  const concurrency = sometimes(0.4, world.pick([2, 10, 100]))
  const settings = {
    minContainers: world.pick([0, 0, 1]),
    maxContainers: world.pick([Infinity, 1, 3]),
    bufferContainers: world.pick([0, 1]),
    scaledownWindowMs: world.pick([0, 500, 60_000])
  }
  return {
    ...job,
    needs: { ...job.needs, gpu: sometimes(0.3, world.pick([{ count: 1 }, { count: 2 }, { count: 1, model: 'A10' }])) },
    concurrency,
    targetInputs: concurrency && world.pick([1, 2, concurrency]),
    batch: sometimes(0.3, { maxBatchSize: world.pick([2, 16]), waitMs: world.pick([0, 300]) }),
    scaling: sometimes(0.5, scaling(settings)),
    loadMs: world.pick([10, 2000])
  }
}

/**
 * Perhaps with speculation, and perhaps with nodes on which every call fails or hangs. The big node stays good. Such a
 * job's inputs never fail by themselves, and since it may be away for a while they have retries without end.
 */
function withBadNodes(sim, job) {
  const { world } = sim
  const speculate = world.random() < 0.5
  if (world.random() < 0.4) return { ...job, speculate }
  const faults = [
    { fate: 'threw', durationMs: 1 },
    { fate: 'timeout', durationMs: 15_000 }
  ]
  const small = [...sim.nodes.keys()].filter(name => name !== 'big' && world.random() < 0.6)
  const badNodes = Object.fromEntries(small.map(name => [name, world.pick(faults)]))
  return { ...job, speculate, badNodes, maxRetries: Infinity, fate: undefined, expected: undefined }
}

function randomFault(sim) {
  const { world, network } = sim
  const node = world.pick([...sim.nodes.values()])
  const owner = world.pick(sim.owners)
  const forMs = world.pick([300, 2000, 9000, 25_000, 70_000]) * world.between(0.5, 1)
  const isolate = (name, others) =>
    others.forEach(other =>
      [
        [name, other],
        [other, name]
      ].forEach(pair => network.block(...pair, forMs))
    )
  const kill = silently => {
    if (!node.alive || node.frozen) return
    node.die(silently)
    world.after(forMs, () => sim.addNode(node.name, node.capacity))
  }
  const during = (begin, end) => {
    node.when(() => node.dispatch(begin))
    node.after(forMs, () => node.dispatch(end))
  }
  world.pick([
    () => kill(false),
    () => kill(true),
    () => node.freeze(forMs, () => (node.thawedAtMs = world.nowMs)),
    () => owner.sleep(forMs),
    () => during({ type: 'mode', mode: world.pick(['draining', 'evicting']) }, { type: 'mode', mode: 'working' }),
    () =>
      during(
        { type: 'available', available: cpus(world.pick([0, 1]), 1) },
        { type: 'available', available: node.capacity }
      ),
    () => owner.job.scaling && !owner.lose && owner.when(() => owner.withdraw()),
    ...Array(owner.lose ? 4 : 0).fill(() => owner.lose(world.pick(['killed', 'silent', 'deposed']))),
    () => node.when(() => node.feelMemoryPressure()),
    () => world.pick([...network.streams])?.cut(),
    () => isolate(node.name, [owner.name]),
    () => isolate(node.name, ['dht', ...sim.owners.map(one => one.name)]),
    () =>
      network.block(
        ...world.pick([
          [node.name, owner.name],
          [owner.name, node.name]
        ]),
        forMs
      ),
    () => (network.lossRate = world.pick([0, 0.05, 0.3]))
  ])()
}

/** One mesh, a few jobs and a spell of faults, all drawn from the seed. Throws if any promise is broken. */
export function randomRun(seed) {
  const sim = new Simulation(seed, [1, 5, 40][seed % 3])
  const { world } = sim
  const start = () => {
    const job = (seed % 2 === 0 ? randomJob : richJob)(world)
    if (seed % 7 < 3) job.offeredTo = 'big'
    sim[seed % 4 === 3 ? 'spawn' : 'submit'](seed % 5 < 2 ? withBadNodes(sim, job) : job)
  }
  sim.addNode('big', { ...cpus(4, 8), gpus: gpus('A100', 'A10') })
  for (let extra = world.pick([0, 1, 2, 4]); extra > 0; extra--)
    sim.addNode(`small-${extra}`, world.pick([cpus(1, 2), cpus(2, 4), cpus(3, 3)]))
  start()
  for (let more = world.pick([0, 1, 2]); more > 0; more--) world.after(world.between(0, 3000), () => start())
  for (let faults = world.pick([0, 3, 8, 15]); faults > 0; faults--)
    world.after(world.between(0, world.pick([2000, FAULTS_FOR_MS])), () => randomFault(sim))
  sim.runFor(FAULTS_FOR_MS)
  sim.network.lossRate = 0
  sim.finish(600_000)
  const settled = () =>
    [...sim.nodes.values()].every(
      node => node.alive && node.state.slots.size + node.runs.size + node.state.jobs.size === 0
    )
  assert(world.runUntil(world.nowMs + 200_000, settled), 'a node still holds a slot or a job')
  return sim
}
