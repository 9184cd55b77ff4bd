"""The arguments that say how calls are run, as the client takes them."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from ._errors import ConfigurationError
from ._files import files_to_send
from ._job import milliseconds
from ._variables import variables_to_send
from ._volume import Volume


class WorkerOptions(TypedDict, total=False):
    func_cpu: float | Literal["dynamic"]
    func_ram: float | Literal["dynamic"] | None
    func_gpu: int | str | Mapping[str, Any] | None
    image: str | None
    grow: bool
    api_key: str | None
    retries: int
    timeout: float | None
    speculate: bool
    env: Mapping[str, str] | Sequence[str] | None
    files: bool | Sequence[str | os.PathLike[str]]
    volumes: Mapping[str, Volume] | None


def count_of(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ConfigurationError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def count_or_none(name: str, value: object, least: int) -> int | None:
    return None if value is None else count_of(name, value, least)


def worker_options(
    func_cpu: object = None,
    func_ram: object = None,
    func_gpu: object = None,
    image: object = None,
    grow: object = False,
    api_key: object = None,
    retries: object = 0,
    timeout: object = None,
    speculate: object = False,
    env: object = None,
    files: object = False,
) -> dict[str, Any]:
    """The client checks what is only passed on."""
    if isinstance(func_gpu, Mapping):
        func_gpu = {("memoryGb" if name == "memory_gb" else name): value for name, value in func_gpu.items()}
    return {
        "funcCpu": None if func_cpu == "dynamic" else func_cpu,
        "funcRam": None if func_ram == "dynamic" else func_ram,
        "funcGpu": func_gpu,
        "image": image,
        "grow": grow,
        "apiKey": api_key,
        "retries": retries,
        "timeoutMs": milliseconds(timeout, least=0.001),
        "speculate": speculate,
        "env": variables_to_send(env),
        "files": files_to_send(files),
    }


def mounts_of(volumes: Mapping[str, Volume]) -> list[dict[str, Any]]:
    if not isinstance(volumes, Mapping) or not all(isinstance(one, Volume) for one in volumes.values()):
        raise ConfigurationError(f'volumes must be a dict such as {{"/data": volume("name")}}; got {volumes!r}.')
    return [{"name": one.name, "lazy": one.lazy, "at": str(path)} for path, one in volumes.items()]
