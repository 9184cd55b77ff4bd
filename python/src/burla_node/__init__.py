"""Run any Python function on every spare workstation of a lab."""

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
from ._job import Job
from ._map import remote_parallel_map
from ._own.watch import watch_imports
from ._volume import Volume, VolumeEntry, shared, volume
from ._worker_cache import worker_cache

#: As in package.json. The build fails if they differ.
__version__ = "0.1.0"

__all__ = [
    "AllNodesBusy",
    "BurlaError",
    "ClusterRestarted",
    "ClusterShutdown",
    "ConfigurationError",
    "CurrentCall",
    "DetachRequiresDeployedCluster",
    "FunctionTimeoutError",
    "FunctionTooBig",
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
    "OutOfMemoryError",
    "RemoteError",
    "ResourceExhaustedError",
    "SerializationError",
    "UnauthorizedError",
    "VersionMismatch",
    "Volume",
    "VolumeEntry",
    "WaitTimeoutError",
    "WorkerCrashError",
    "WorkerStartError",
    "current_call",
    "remote_parallel_map",
    "shared",
    "volume",
    "worker_cache",
]

watch_imports()
