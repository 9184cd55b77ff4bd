from __future__ import annotations

import re
from typing import Any


class BurlaError(Exception):
    """Base of every error that burla-node raises itself. What your function raises keeps its own type."""

    #: The input that failed, and the node where it did, when the error concerns one.
    input_index: int | None = None
    node: str | None = None


class SerializationError(BurlaError):
    """A function, input or result cannot be pickled, or unpickled."""


class NoCapacityError(BurlaError):
    """No node of the mesh can run the job."""


class MeshUnreachableError(BurlaError):
    """A mesh is configured, but none of its nodes answers."""


class WorkerCrashError(BurlaError):
    """One input ended its worker's process on every attempt."""


class WorkerStartError(BurlaError):
    """The function cannot be loaded on a worker."""


class OutOfMemoryError(BurlaError):
    """A call used more memory than it may."""


class FunctionTimeoutError(BurlaError):
    """A call ran longer than `timeout`."""


class JobCancelledError(BurlaError):
    """The job was cancelled."""


class JobNotFoundError(BurlaError):
    """No node that can be reached has this job."""


class WaitTimeoutError(BurlaError, TimeoutError):
    """A detached job has not ended within the `timeout` of `get`. It goes on."""


class ResourceExhaustedError(BurlaError):
    """A disk is full, or another stated limit is reached."""


class ConfigurationError(BurlaError, ValueError):
    """An argument, a token or the installation is not usable as it is."""


class RemoteError(BurlaError):
    """Stands for an exception that cannot be rebuilt here. Its message starts with the name of that type."""


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from a worker, so that its traceback there is printed too."""


_CLASSES: dict[str, type[Exception]] = {
    **{kind.__name__: kind for kind in BurlaError.__subclasses__()},
    "FileNotFoundError": FileNotFoundError,
}

_IN_PYTHON = {
    "funcCpu": "func_cpu",
    "funcRam": "func_ram",
    "funcGpu": "func_gpu",
    "memoryGb": "memory_gb",
    "maxParallelism": "max_parallelism",
    "maxRetries": "max_retries",
    "timeoutMs": "timeout",
    "apiKey": "api_key",
    "grow: true": "grow=True",
    "returnExceptions: true": "return_exceptions=True",
    "{ lazy: true }": "lazy=True",
    "npx burla-node": "burla-node",
    "as a Buffer": "as bytes",
    "process.exit(), an error thrown from a callback, or a crash in an addon": "sys.exit(), or a crash in an extension",
}


def in_python_words(text: str) -> str:
    """The client's messages name options as JavaScript has them."""
    return re.sub("|".join(map(re.escape, _IN_PYTHON)), lambda match: _IN_PYTHON[match[0]], text)


def own_error(described: dict[str, Any]) -> Exception:
    return _CLASSES.get(described["name"], BurlaError)(in_python_words(described["message"]))
