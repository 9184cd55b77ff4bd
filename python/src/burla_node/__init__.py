"""Run any Python function on every spare workstation of a lab."""

import importlib
from typing import TYPE_CHECKING

from ._call import CurrentCall, current_call
from ._errors import (
    AllNodesBusy,
    BurlaError,
    ClusterRestarted,
    ClusterShutdown,
    ConfigurationError,
    DetachRequiresDeployedCluster,
    FunctionTimeoutError,
    FunctionTooBig,
    InputTooBig,
    JobCanceled,
    JobCancelledError,
    JobNotFoundError,
    JobStalled,
    MainServiceTimeout,
    MeshUnreachableError,
    NoCapacityError,
    NoCompatibleNodes,
    NodeDisconnected,
    NodesFailedToBoot,
    NoNodes,
    NotSupportedError,
    OutOfMemoryError,
    RemoteError,
    ResourceExhaustedError,
    SerializationError,
    UnauthorizedError,
    VersionMismatch,
    WaitTimeoutError,
    WorkerCrashError,
    WorkerStartError,
)
from ._errors import BurlaError as Error
from ._job import Job
from ._lacking import NAMES, not_supported
from ._map import remote_parallel_map
from ._own.watch import watch_imports
from ._volume import Volume, VolumeEntry, shared, volume
from ._worker_cache import worker_cache

if TYPE_CHECKING:
    from . import exception as exception
    from . import functions as functions
    from ._app.app import App, enable_output
    from ._app.call import FunctionCall, current_function_call_id, current_input_id, is_local
    from ._app.function import Function
    from ._app.image import Image
    from ._app.methods import batched, enter, method, parameter
    from ._app.methods import concurrent as concurrent
    from ._app.methods import exit as exit
    from ._app.named_class import Cls
    from ._app.schedules import Cron, Period, Retries
    from ._app.secret import Secret
    from ._executor import Executor

#: By module, the names that are imported at their first use, since every worker imports this package as it starts.
_LATER = {
    "._app.app": "App enable_output",
    "._app.call": "FunctionCall current_function_call_id current_input_id is_local",
    "._app.methods": "batched concurrent enter exit method parameter",
    "._app.named_class": "Cls",
    "._app.function": "Function",
    "._app.image": "Image",
    "._app.schedules": "Cron Period Retries",
    "._app.secret": "Secret",
    "._executor": "Executor",
}

#: As in package.json. The build fails if they differ.
__version__ = "0.1.0"

#: Without `concurrent` and `exit`, which `import *` would put in the place of Python's own.
__all__ = [
    "AllNodesBusy",
    "App",
    "BurlaError",
    "Cls",
    "ClusterRestarted",
    "ClusterShutdown",
    "ConfigurationError",
    "Cron",
    "CurrentCall",
    "DetachRequiresDeployedCluster",
    "Error",
    "Executor",
    "Function",
    "FunctionCall",
    "FunctionTimeoutError",
    "FunctionTooBig",
    "Image",
    "InputTooBig",
    "Job",
    "JobCanceled",
    "JobCancelledError",
    "JobNotFoundError",
    "JobStalled",
    "MainServiceTimeout",
    "MeshUnreachableError",
    "NoCapacityError",
    "NoCompatibleNodes",
    "NoNodes",
    "NodeDisconnected",
    "NodesFailedToBoot",
    "NotSupportedError",
    "OutOfMemoryError",
    "Period",
    "RemoteError",
    "ResourceExhaustedError",
    "Retries",
    "Secret",
    "SerializationError",
    "UnauthorizedError",
    "VersionMismatch",
    "Volume",
    "VolumeEntry",
    "WaitTimeoutError",
    "WorkerCrashError",
    "WorkerStartError",
    "batched",
    "current_call",
    "current_function_call_id",
    "current_input_id",
    "enable_output",
    "enter",
    "is_local",
    "method",
    "parameter",
    "remote_parallel_map",
    "shared",
    "volume",
    "worker_cache",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("exception", "functions"):
            return importlib.import_module(f".{name}", __name__)
        if name in NAMES:
            raise not_supported(name, NAMES[name])
        module = next((module for module, names in _LATER.items() if name in names.split()), None)
        if module is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(importlib.import_module(module, __name__), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *" ".join(_LATER.values()).split()})


watch_imports()
