"""Run any Python function on every spare workstation of a lab."""

from ._call import CurrentCall, current_call
from ._errors import (
    BurlaError,
    ConfigurationError,
    FunctionTimeoutError,
    JobCancelledError,
    JobNotFoundError,
    MeshUnreachableError,
    NoCapacityError,
    OutOfMemoryError,
    RemoteError,
    ResourceExhaustedError,
    SerializationError,
    WaitTimeoutError,
    WorkerCrashError,
    WorkerStartError,
)
from ._job import Job
from ._map import remote_parallel_map
from ._volume import Volume, VolumeEntry, shared, volume

__all__ = [
    "BurlaError",
    "ConfigurationError",
    "CurrentCall",
    "FunctionTimeoutError",
    "Job",
    "JobCancelledError",
    "JobNotFoundError",
    "MeshUnreachableError",
    "NoCapacityError",
    "OutOfMemoryError",
    "RemoteError",
    "ResourceExhaustedError",
    "SerializationError",
    "Volume",
    "VolumeEntry",
    "WaitTimeoutError",
    "WorkerCrashError",
    "WorkerStartError",
    "current_call",
    "remote_parallel_map",
    "shared",
    "volume",
]
