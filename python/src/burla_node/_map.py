from __future__ import annotations

import itertools
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import closing
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, overload

from . import _current_link
from ._cloud_arguments import accept_cloud_arguments
from ._current_link import current_link
from ._errors import CarriedStop, ConfigurationError, error_named
from ._files import files_to_send, working_folder
from ._job import gather_results, milliseconds
from ._link import notify
from ._notices import notify_of_job
from ._terminal import Terminal, is_watched
from ._variables import variables_to_send
from ._volume import Volume
from ._worker_cache import leaving_cache_behind

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._values import Packer

Result = TypeVar("Result")

_CHUNK_BYTES = 4 * 2**20
#: A slow generator must not keep the inputs that it has already given from starting.
_CHUNK_SECONDS = 0.02
_SAMPLE_INPUTS = 8
_SAMPLE_TYPES = 32


class _Options(TypedDict, total=False):
    func_cpu: float | Literal["dynamic"]
    func_ram: float | Literal["dynamic"] | None
    func_gpu: int | str | Mapping[str, Any] | None
    image: str | None
    grow: bool
    max_parallelism: int | None
    detach: bool
    spinner: bool
    api_key: str | None
    region: str | None
    disk_gb: float | None
    retries: int
    timeout: float | None
    speculate: bool
    env: Mapping[str, str] | Sequence[str] | None
    files: bool | Sequence[str | os.PathLike[str]]
    volumes: Mapping[str, Volume] | None


@overload
def remote_parallel_map(
    function_: Callable[..., Result],
    inputs: Iterable[Any],
    *,
    generator: Literal[False] = False,
    return_exceptions: Literal[False] = False,
    **options: Unpack[_Options],
) -> list[Result]: ...
@overload
def remote_parallel_map(
    function_: Callable[..., Result],
    inputs: Iterable[Any],
    *,
    generator: Literal[True],
    return_exceptions: Literal[False] = False,
    **options: Unpack[_Options],
) -> Generator[Result, None, None]: ...
@overload
def remote_parallel_map(function_: Callable[..., Any], inputs: Iterable[Any], *args: Any, **options: Any) -> Any: ...
def remote_parallel_map(
    function_: Callable[..., Any],
    inputs: Iterable[Any],
    func_cpu: float | Literal["dynamic"] = 1,
    func_ram: float | Literal["dynamic"] | None = None,
    func_gpu: int | str | Mapping[str, Any] | None = None,
    image: str | None = None,
    grow: bool = False,
    max_parallelism: int | None = None,
    detach: bool = False,
    generator: bool = False,
    spinner: bool = True,
    api_key: str | None = None,
    *,
    region: str | None = None,
    disk_gb: float | None = None,
    retries: int = 0,
    timeout: float | None = None,
    speculate: bool = False,
    return_exceptions: bool = False,
    env: Mapping[str, str] | Sequence[str] | None = None,
    files: bool | Sequence[str | os.PathLike[str]] = False,
    volumes: Mapping[str, Volume] | None = None,
) -> Any:
    """Calls `function_` once for each input, on the nodes of the mesh, and returns the results in input order.

    An input that is a tuple is unpacked into arguments. With no mesh configured, this machine's cores are used.

    Args:
        func_cpu: CPUs reserved for each call. "dynamic" is 1.
        func_ram: GB reserved for each call, and its limit. None or "dynamic": what is free.
        func_gpu: A count, a model such as "A100", or a dict with model, count and memory_gb.
        image: The Docker image to run in. It needs this script's minor version of Python.
        grow: Wake or start machines, and wait for one that fits instead of refusing.
        max_parallelism: The most calls at once, across the mesh.
        detach: The job outlives this script. Its id is printed, for `Job.from_id`.
        generator: Yield results as they finish. Closing the generator cancels the job.
        spinner: Show progress, in a notebook or if stderr is a terminal.
        api_key: An invite token. Default: BURLA_API_KEY, then the saved login.
        region, disk_gb: Burla's choices for the cloud machines that it starts. They have no effect here.
        retries: Further attempts after an exception or time-out. A lost machine never uses one up.
        timeout: Seconds for one attempt, without the time that the call waits to start.
        speculate: Near the end, also start a very slow input on another node. The first result counts.
        return_exceptions: Put exceptions among the results instead of raising the first.
        env: Variables for the workers: a list of names, whose values are this script's, or a dict.
        files: Calls work among the files of the working directory, and what they write comes back to it.
            With a list of paths and patterns, only those go out.
        volumes: Where workers have volumes, by absolute path.
    """
    # Not at the top: a worker imports this package before it has cloudpickle.
    from ._capture import capture
    from ._environment import imports, installation
    from ._values import Packer

    if not callable(function_):
        raise ConfigurationError(f"The first argument must be a function; got {function_!r}.")
    accept_cloud_arguments(region, disk_gb)
    if isinstance(func_gpu, Mapping):
        func_gpu = {("memoryGb" if name == "memory_gb" else name): value for name, value in func_gpu.items()}
    options = {
        "funcCpu": None if func_cpu == "dynamic" else func_cpu,
        "funcRam": None if func_ram == "dynamic" else func_ram,
        "funcGpu": func_gpu,
        "image": image,
        "grow": grow,
        "maxParallelism": max_parallelism,
        "spinner": bool(spinner) and is_watched(),
        "apiKey": api_key,
        "retries": retries,
        "timeoutMs": milliseconds(timeout, least=0.001),
        "speculate": speculate,
        "returnExceptions": return_exceptions,
        "env": variables_to_send(env),
        "files": files_to_send(files),
    }
    mounts = _mounts_of(volumes or {})
    remaining, total, sample = _begin_reading(inputs)
    if not sample:
        return _each_result(iter(())) if generator else []
    with leaving_cache_behind():
        captured = capture(function_, sample, has_files=options["files"] is not None)
    captured.generators.tell(total, max_parallelism)
    order = {
        "type": "map",
        "name": str(getattr(function_, "__name__", ""))[:128] or None,
        "python": "{}.{}".format(*sys.version_info),
        "code": captured.code,
        # A nested job gets the environment that its worker has.
        **({} if _current_link.in_worker else {"installation": installation(), "imports": imports(bool(detach))}),
        "named": captured.volumes,
        "mounts": mounts,
        "folder": working_folder(),
        "strings": captured.strings,
        "options": options,
        "total": total,
        "isStream": bool(generator),
        "isDetached": bool(detach),
    }
    ranges = _result_ranges(order, _Inputs(remaining, Packer(captured.tokens)))
    if generator:
        return _each_result(ranges)
    with closing(ranges):
        return gather_results(ranges)


def _mounts_of(volumes: Mapping[str, Volume]) -> list[dict[str, Any]]:
    if not isinstance(volumes, Mapping) or not all(isinstance(one, Volume) for one in volumes.values()):
        raise ConfigurationError(f'volumes must be a dict such as {{"/data": volume("name")}}; got {volumes!r}.')
    return [{"name": one.name, "lazy": one.lazy, "at": str(path)} for path, one in volumes.items()]


def _begin_reading(inputs: Iterable[Any]) -> tuple[Iterator[Any], int | None, list[Any]]:
    """The inputs, how many there are if that is known, and some that show which classes they need."""
    if isinstance(inputs, (list, tuple, set, frozenset)):
        # The caller may well refill it before a generator gets there.
        whole = list(inputs)
        one_of_each = dict(zip(map(type, whole), whole))
        others = [value for value in one_of_each.values() if type(value) is not type(whole[0])]
        return iter(whole), len(whole), [*_small_start(whole), *others[:_SAMPLE_TYPES]]
    try:
        remaining = iter(inputs)
    except TypeError:
        raise ConfigurationError(f"The inputs must be a list or another iterable; got {inputs!r}.") from None
    first = list(itertools.islice(remaining, 1))
    is_counted = isinstance(inputs, range) or (isinstance(inputs, Sized) and getattr(inputs, "ndim", None) == 1)
    return itertools.chain(first, remaining), len(inputs) if is_counted else None, first  # type: ignore[arg-type]


def _small_start(inputs: list[Any]) -> list[Any]:
    return inputs[:1] if sum(map(sys.getsizeof, inputs[:_SAMPLE_INPUTS])) > _CHUNK_BYTES else inputs[:_SAMPLE_INPUTS]


class _Inputs:
    """Each is packed as it comes, so a generator may reuse its objects."""

    def __init__(self, remaining: Iterator[Any], packer: Packer) -> None:
        self._remaining = remaining
        self._pack = packer.pack
        self._count = 0

    def read(self, most: int) -> dict[str, Any]:
        values: list[Any] = []
        size, deadline, ended = 0, time.monotonic() + _CHUNK_SECONDS, False
        for value in self._remaining:
            try:
                packed = self._pack(value)
            except Exception as cause:
                index = self._count + len(values)
                error = error_named("SerializationError", f"input {index} cannot be pickled: {cause}")
                error.input_index = index
                raise error from cause
            values.append(packed)
            if type(packed) is bytes:
                size += len(packed)
            if len(values) >= most or size >= _CHUNK_BYTES or time.monotonic() > deadline:
                break
        else:
            ended = True
        self._count += len(values)
        return {"values": values, "ended": ended}


def _result_ranges(order: dict[str, Any], inputs: _Inputs) -> Generator[tuple[int, list[Any]], None, None]:
    from ._values import unpack_results

    link, terminal = current_link(), Terminal()
    if order["named"] is not None or order["mounts"]:
        link.before_job()
    is_complete = False
    try:
        with closing(link.converse(order)) as events:
            for event in events:
                kind = event["type"]
                if kind == "results":
                    if order["isStream"]:
                        terminal.step_aside()
                    start = event["start"]
                    yield start, unpack_results(start, event["values"], order["options"]["returnExceptions"])
                elif kind == "pull":
                    with leaving_cache_behind():
                        chunk = inputs.read(event["count"])
                    link.send({"type": "inputs", "id": event["id"], **chunk})
                elif kind == "log":
                    terminal.print(event["stream"], event["bytes"].decode(errors="replace"))
                elif kind == "bars":
                    terminal.show_bars(event["stream"], event["rows"])
                elif kind == "bar-line":
                    terminal.print_bar(event["stream"], event["text"])
                elif kind == "status":
                    terminal.show_status(event["text"])
                elif kind == "notice":
                    notify_of_job(event["text"])
                elif kind == "spawned":
                    job = event["job"]
                    notify(f'job {job} goes on without this script. Job.from_id("{job}").get() reads it.')
        is_complete = True
    finally:
        terminal.close(is_complete)


def _in_place_of(stop: StopIteration) -> RuntimeError:
    """Of the type that Python gives to a StopIteration that would leave a generator."""
    index, node = vars(stop).get("input_index"), vars(stop).get("node")
    error = RuntimeError(
        f"the call for input {index} raised {stop!r}, which would end your loop as if all results had come. "
        "It is this error's __cause__. To get it among the results, pass return_exceptions=True."
    )
    vars(error).update(input_index=index, burla_input_index=index, node=node)
    return error


def _each_result(ranges: Iterator[tuple[int, list[Any]]]) -> Generator[Any, None, None]:
    try:
        for _, values in ranges:
            yield from values
    except CarriedStop as carried:
        raise _in_place_of(carried.stop) from carried.stop
    finally:
        if isinstance(ranges, Generator):
            ranges.close()
