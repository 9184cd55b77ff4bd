from __future__ import annotations

import re
from typing import Any


class BurlaError(Exception):
    """Base of every error that burla-node raises itself. What your function raises keeps its own type."""

    #: The input that failed, and the node where it did, when the error concerns one.
    input_index: int | None = None
    node: str | None = None

    @property
    def burla_input_index(self) -> int | None:
        """Burla's name for `input_index`."""
        return self.input_index

    @burla_input_index.setter
    def burla_input_index(self, index: int | None) -> None:
        self.input_index = index


# Burla's names for what has a name of our own, whose classes derive from these.


class NoCompatibleNodes(BurlaError):
    """Catches `NoCapacityError`."""


class NoNodes(BurlaError):
    """Catches `MeshUnreachableError`."""


class MainServiceTimeout(BurlaError):
    """Catches `MeshUnreachableError`."""


class NodeDisconnected(BurlaError):
    """Catches `WorkerCrashError`. The inputs of a node that is lost run elsewhere."""


class JobCanceled(BurlaError):
    """Catches `JobCancelledError`."""


class SerializationError(BurlaError):
    """A function, input or result cannot be pickled, or unpickled."""


class NoCapacityError(NoCompatibleNodes):
    """No node of the mesh can run the job."""


class MeshUnreachableError(NoNodes, MainServiceTimeout):
    """A mesh is configured, but none of its nodes answers."""


class WorkerCrashError(NodeDisconnected):
    """One input ended its worker's process on every attempt."""


class WorkerStartError(BurlaError):
    """The function cannot be loaded on a worker."""


class OutOfMemoryError(BurlaError):
    """A call used more memory than it may."""


class FunctionTimeoutError(BurlaError):
    """A call ran longer than `timeout`."""


class JobCancelledError(JobCanceled):
    """The job was cancelled."""


class JobNotFoundError(BurlaError):
    """No node that can be reached has this job."""


class WaitTimeoutError(BurlaError, TimeoutError):
    """A detached job has not ended within the `timeout` of `get`. It goes on."""


class ResourceExhaustedError(BurlaError):
    """A disk is full, or another stated limit is reached."""


class ConfigurationError(BurlaError, ValueError):
    """An argument, a token or the installation is not usable as it is."""


class NotSupportedError(ConfigurationError, NotImplementedError):
    """A name or argument of Modal's that burla-node lacks. The message names the nearest thing."""


class RemoteError(BurlaError):
    """Stands for an exception that cannot be rebuilt here. Its message starts with the name of that type."""


# Burla's names for some cases of our errors.


class FunctionTooBig(SerializationError):
    """The function and all that it uses are over 256 MB."""


class InputTooBig(SerializationError):
    """One input is over 256 MB."""


class VersionMismatch(MeshUnreachableError):
    """The nodes that answer are all of a release that this one cannot work with."""


class UnauthorizedError(MeshUnreachableError):
    """The nodes that answer have another key than the invite token."""


class DetachRequiresDeployedCluster(ConfigurationError):
    """A detached job needs a node that outlives the script, and no mesh is configured."""


# Burla's names for what is no error on a mesh. A script may name them in an `except`.


class AllNodesBusy(BurlaError):
    """Never raised: a job waits for its turn."""


class NodesFailedToBoot(BurlaError):
    """Never raised: with `grow`, a job goes on waiting for a machine."""


class JobStalled(BurlaError):
    """Never raised: inputs whose results are lost run again."""


class ClusterRestarted(BurlaError):
    """Never raised: a job outlasts the restart of its nodes."""


class ClusterShutdown(BurlaError):
    """Never raised: a job whose nodes stay away ends with `NoCapacityError` or `MeshUnreachableError`."""


class CarriedStop(Exception):
    """Takes a call's StopIteration through our generators, which Python would not let it leave. No user sees it."""

    def __init__(self, stop: StopIteration) -> None:
        self.stop = stop


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from a worker, so that its traceback there is printed too."""


def _family(kind: type[BurlaError]) -> list[type[BurlaError]]:
    return [kind, *(member for child in kind.__subclasses__() for member in _family(child))]


_CLASSES = {kind.__name__: kind for kind in _family(BurlaError)}

#: The client has no classes for these cases, so each is known by its message.
_CASES: dict[type[BurlaError], str] = {
    InputTooBig: r"input \d+ cannot be pickled: it is over \d+ MB",
    VersionMismatch: r"no node has this release",
    UnauthorizedError: r"(?s)no node of the mesh can be reached.*The key is wrong",
    DetachRequiresDeployedCluster: r"detached jobs and deployments need a node",
}

_IN_PYTHON = {
    "funcCpu": "func_cpu",
    "funcRam": "func_ram",
    "funcGpu": "func_gpu",
    "memoryGb": "memory_gb",
    "maxParallelism": "max_parallelism",
    "maxRetries": "max_retries",
    "minContainers": "min_containers",
    "maxContainers": "max_containers",
    "bufferContainers": "buffer_containers",
    "scaledownWindowMs": "scaledown_window",
    "concurrency.maxInputs": "max_inputs",
    "batch.maxBatchSize": "max_batch_size",
    "batch.waitMs": "wait_ms",
    "timeoutMs": "timeout",
    "apiKey": "api_key",
    "grow: true": "grow=True",
    "returnExceptions: true": "return_exceptions=True",
    "{ lazy: true }": "lazy=True",
    "as a Buffer": "as bytes",
    "process.exit(), an error thrown from a callback, or a crash in an addon": "sys.exit(), or a crash in an extension",
}


def in_python_words(text: str) -> str:
    """The client's messages name options as JavaScript has them."""
    return re.sub("|".join(map(re.escape, _IN_PYTHON)), lambda match: _IN_PYTHON[match[0]], text)


def error_named(name: str, message: str) -> BurlaError:
    """Of that class, or of the case of it that the message tells of."""
    kind = _CLASSES.get(name, BurlaError)
    cases = [case for case, start in _CASES.items() if kind in case.__bases__ and re.match(start, message)]
    return (cases[0] if cases else kind)(message)


def own_error(described: dict[str, Any]) -> Exception:
    name, message = described["name"], in_python_words(described["message"])
    return FileNotFoundError(message) if name == "FileNotFoundError" else error_named(name, message)
