const plain = (fn, inputs) => inputs.map(fn)
const map = process.argv[2] === 'burla' ? (await import('../../dist/index.mjs')).remoteParallelMap : plain
console.log(JSON.stringify(await map(x => x * 2, [1, 2, 3])))
