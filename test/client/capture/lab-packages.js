// Small packages that keep their state as real ones do: in private fields, WeakMaps, closures and their own module.
const packageWith = (name, source, extra = {}) => ({
  [`node_modules/${name}/package.json`]: { name, version: '1.0.0', ...extra },
  [`node_modules/${name}/index.js`]: source
})

export const LAB_PACKAGES = {
  ...packageWith(
    'units',
    `const settings = { digits: 9, unit: 'm' }
    const plugins = []
    exports.settings = settings
    exports.configure = options => void Object.assign(settings, options)
    exports.use = plugin => void plugins.push(plugin)
    exports.show = n => plugins.reduce((text, plugin) => plugin(text), n.toFixed(settings.digits) + settings.unit)`
  ),
  ...packageWith(
    'stores',
    `const owners = new WeakMap()
    exports.Store = class Store {
      #entries = new Map()
      constructor({ owner = 'nobody', port } = {}) { owners.set(this, owner); this.port = port }
      get owner() { if (!owners.has(this)) throw new TypeError('not a store'); return owners.get(this) }
      put(key, value) { this.#entries.set(key, value); return this }
      get(key) { return this.#entries.get(key) }
    }
    exports.Client = class Client {
      #key = process.env.STORE_KEY
      constructor() { if (!this.#key) throw new Error('no key') }
      get key() { return this.#key }
    }
    exports.Ticket = class Ticket {
      constructor(n) { owners.set(this, n) }
      get number() { return owners.get(this) }
    }
    exports.openTicket = async n => new exports.Ticket(n)
    exports.openStore = async () => new exports.Store()
    exports.counter = () => { let count = 0; return () => ++count }
    exports.scaler = factor => x => x * factor
    exports.seeded = seed => () => (seed = (seed * 16807) % 2147483647)`
  ),
  ...packageWith(
    'noisy',
    `const fs = require('node:fs')
    let level = 0
    exports.level = () => level
    exports.setup = (file, given) => { level = given; console.log('set up'); fs.writeSync(1, 'set up\\n') }
    exports.remember = file => fs.appendFileSync(file, 'remembered\\n')
    exports.rememberLater = file => void fs.promises.stat(file).then(() => fs.createWriteStream(file, { flags: 'a' }).end('later\\n'))
    exports.launch = file => require('node:child_process').execSync('echo launched >> ' + file)
    exports.greet = port => void require('node:net').connect(port, '127.0.0.1').on('error', () => {}).end().unref()
    exports.Journal = class Journal {
      #file
      constructor(file) { this.#file = file; fs.writeFileSync(file, 'new\\n') }
      get file() { return this.#file }
    }`
  ),
  ...packageWith('shout', `String.prototype.shout = function () { return this.toUpperCase() }`)
}
