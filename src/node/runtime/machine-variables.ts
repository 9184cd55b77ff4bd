// What the owner of a node has told libraries about the machine. Each is listed by name, so that no token is among them.
import { isAbsolute, resolve } from 'node:path'
import { debugFor } from '../../base/debug.js'

const debug = debugFor('node')

const anyOf = (...names: string[]): RegExp => new RegExp(`^(${names.join('|')})$`)

/** Each holds one path. */
const PLACES = anyOf(
  'XDG_(CACHE|CONFIG|DATA|STATE)_HOME',
  'HF_(HOME|(HUB|DATASETS|ASSETS|XET|MODULES|METRICS|EVALUATE)_CACHE|DATASETS_(DOWNLOADED|EXTRACTED)_DATASETS_PATH)',
  '(HUGGINGFACE_(HUB|ASSETS)|(PYTORCH_)?TRANSFORMERS|PYTORCH_PRETRAINED_BERT|DIFFUSERS)_CACHE',
  '(SENTENCE_TRANSFORMERS|TORCH|KERAS|DEEPFACE|U2NET|PYSTOW|TEMPLATEFLOW)_HOME',
  '(TORCHINDUCTOR|TRITON|TFHUB|TIKTOKEN|DATA_GYM|NUMBA|CUPY|JAX_COMPILATION|LLAMA_INDEX|PIP|UV)_CACHE_DIR',
  '(TORCH_EXTENSIONS|TFDS_DATA|STANZA_RESOURCES|YOLO_CONFIG|CARTOPY_DATA)_DIR',
  '(CUDA|PYTORCH_KERNEL|FASTEMBED)_CACHE_PATH',
  '(VLLM|FLAIR)_CACHE_ROOT',
  '(MODELSCOPE|KAGGLEHUB)_CACHE',
  '(SCIKIT_LEARN|SEABORN|MNE|GDAL)_DATA',
  'GENSIM_DATA_DIR|SKIMAGE_DATADIR|OLLAMA_MODELS|EASYOCR_MODULE_PATH|TESSDATA_PREFIX|MPLCONFIGDIR|JOBLIB_TEMP_FOLDER',
  'PUPPETEER_CACHE_DIR|CUDA_(HOME|PATH)',
  '(REQUESTS|CURL|AWS)_CA_BUNDLE|GRPC_DEFAULT_SSL_ROOTS_FILE_PATH|GIT_SSL_CA(INFO|PATH)|PIP_CERT',
  'NODE_EXTRA_CA_CERTS|SSL_CERT_FILE'
)

const OTHERS = anyOf(
  // Lists of paths, and places that may be something else than a path.
  'XDG_(CONFIG|DATA)_DIRS|NLTK_DATA|NILEARN(_SHARED)?_DATA|PROJ_(DATA|LIB)|SSL_CERT_DIR|PLAYWRIGHT_BROWSERS_PATH',
  // Mirrors.
  'HF_(INFERENCE_)?ENDPOINT|MODELSCOPE_DOMAIN|(PIP|UV)_(EXTRA_)?INDEX_URL|UV_DEFAULT_INDEX|PIP_TRUSTED_HOST',
  // Switches.
  '(HF_(HUB|DATASETS|EVALUATE)|TRANSFORMERS|UV|YOLO)_OFFLINE|PIP_NO_INDEX|DO_NOT_TRACK|CUDA_CACHE_(DISABLE|MAXSIZE)',
  'HF_HUB_(DISABLE_(TELEMETRY|XET|SYMLINKS(_WARNING)?|IMPLICIT_TOKEN)|ENABLE_HF_TRANSFER)|HF_XET_HIGH_PERFORMANCE',
  // Time-outs.
  'HF_HUB_(ETAG|DOWNLOAD)_TIMEOUT|PIP_(DEFAULT_)?TIMEOUT|UV_HTTP_TIMEOUT'
)

/** In an address: a login, a query, or the token that some mirrors have in their path. */
const MAY_HOLD_SECRET = /:\/\/\S*(@|\?|\/t\/)/

/** A worker has another working directory. The libraries expand `~` and variables themselves. */
const fromAnywhere = (path: string): string => (isAbsolute(path) || /^([~$%]|$)/.test(path) ? path : resolve(path))

/** Where caches, data and certificates are, which mirrors to ask and for how long, and whether to stay offline. */
export function machineVariables(): Record<string, string> {
  const variables: Record<string, string> = {}
  for (const name of Object.keys(process.env).filter(name => PLACES.test(name) || OTHERS.test(name))) {
    const value = process.env[name]!
    if (MAY_HOLD_SECRET.test(value)) debug('workers do not get %s, since its address may hold a secret', name)
    else variables[name] = PLACES.test(name) ? fromAnywhere(value) : value
  }
  return variables
}
