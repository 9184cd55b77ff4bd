// The script's environment variables: those that the `env` option sends, and the names of those that stay behind.
import { getOrAdd } from '../../base/collections.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { MAX_VARIABLE_NAMES } from '../../protocol/limits.js'
import { asLabel } from '../../protocol/messages/fields.js'
import type { WorkerOptions } from '../options/types.js'
import { notifyOnce, printable } from '../terminal.js'

const MAX_ENV_KB = 128

/** These describe a machine, a login or a terminal, and whatever reads one on a worker wants the worker's. */
const OF_THE_MACHINE = [
  /^(PATH|HOME|USER|USERNAME|LOGNAME|HOSTNAME|MAIL|LANG|LANGUAGE|LC_\w+|TZ|TMPDIR|TE?MP|XDG_\w+|DBUS_\w+)$/,
  /^(_|SHELL|SHLVL|PWD|OLDPWD|INIT_CWD|PS\d|SSH_(AUTH_SOCK|CLIENT|CONNECTION|TTY)|DISPLAY|WAYLAND_DISPLAY)$/,
  /^(TERM|TERM_\w+|COLORTERM|COLOR|LS_COLORS|COLUMNS|LINES|TMUX|TMUX_\w+|WT_SESSION|VTE_VERSION)$/,
  /^((DY)?LD_LIBRARY_PATH|NODE|NODE_(OPTIONS|PATH|EXTRA_CA_CERTS)|SSL_CERT_(FILE|DIR)|(HTTPS?|NO)_PROXY)$/i,
  /^(SYSTEMROOT|WINDIR|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA)$/i,
  /^(\w+_NUM_THREADS|VECLIB_MAXIMUM_THREADS|VIPS_CONCURRENCY|CUDA_(VISIBLE_DEVICES|DEVICE_ORDER)|BURLA_\w+)$/
]

/** These describe a Python installation, the tool that runs the script, or where a machine keeps its caches. */
const OF_PYTHONS_MACHINE = [
  /^(_?PYTHON\w*|VIRTUAL_ENV\w*|_?(CONDA|MAMBA|PYENV|PIP|UV|SETUPTOOLS)_\w+|(REQUESTS|CURL)_CA_BUNDLE)$/,
  /^((JPY|JUPYTER|PYDEVD|PYTEST|KMP)_\w+|MPLBACKEND|(GIT_)?PAGER|CLICOLOR(_FORCE)?|(FORCE|NO)_COLOR)$/,
  /^((HF|TORCH)_HOME|MPLCONFIGDIR|(HF|HUGGINGFACE|TRANSFORMERS|NUMBA|TRITON|TORCHINDUCTOR)_\w*CACHE(_DIR)?)$/
]

const isList = (env: WorkerOptions['env']): env is readonly string[] => Array.isArray(env)

function valueHere(name: string): string | undefined {
  if (Object.hasOwn(process.env, name)) return process.env[name]
  notifyOnce(`env names ${printable(name)}, which is not set here, so workers will not have it either.`)
  return undefined
}

export function withValues(env: WorkerOptions['env'] = {}): Record<string, string | undefined> {
  return isList(env) ? Object.fromEntries(env.map(name => [name, valueHere(name)])) : env
}

export function variablesToSend(env: WorkerOptions['env']): [name: string, value: string][] {
  const entries = Object.entries(withValues(env))
  const variables = entries.filter((entry): entry is [string, string] => entry[1] !== undefined)
  if (JSON.stringify(variables).length > MAX_ENV_KB * 1024)
    throw new ConfigurationError(`env is over ${MAX_ENV_KB} KB. Let the function capture large values instead.`)
  return variables
}

/** Every map asks about every name. */
const isOfScript = new Map<string, boolean>()

const isScripts = (name: string): boolean =>
  getOrAdd(isOfScript, name, () => !OF_THE_MACHINE.some(pattern => pattern.test(name)) && asLabel(name) === name)

/** Sorted, since a queue's id is a hash of its terms. */
const toWatch = (names: string[]): string[] => names.filter(isScripts).sort().slice(0, MAX_VARIABLE_NAMES)

/** One that `env` gives as undefined is left behind on purpose. */
export function namesLeftBehind(env: WorkerOptions['env'] = {}): string[] {
  const named = new Set(isList(env) ? env : Object.keys(env))
  return toWatch(Object.keys(process.env).filter(name => !named.has(name)))
}

/** This process's variables are not the Python script's, so that gives each one that stays behind as undefined. */
export function namesLeftByPython(env: WorkerOptions['env'] = {}): string[] {
  const left = Object.entries(env).filter(([, value]) => value === undefined)
  return toWatch(left.map(([name]) => name).filter(name => !OF_PYTHONS_MACHINE.some(pattern => pattern.test(name))))
}
