from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from . import _current_link
from ._cloud_arguments import accept_cloud_arguments
from ._current_link import current_link
from ._errors import ConfigurationError
from ._exchange import Inputs, Range, begin_reading, each_result, result_ranges
from ._files import is_path
from ._job import gather_results
from ._options import WorkerOptions, mounts_of, worker_options
from ._terminal import is_watched
from ._volume import Volume

if TYPE_CHECKING:
    from typing_extensions import Unpack

Result = TypeVar("Result")


class _Options(WorkerOptions, total=False):
    max_parallelism: int | None
    detach: bool
    spinner: bool
    region: str | None
    disk_gb: float | None
    checkpoint: str | os.PathLike[str] | None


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
    checkpoint: str | os.PathLike[str] | None = None,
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
        checkpoint: A file that keeps each result. A later run with it calls the function only for the other inputs.
    """
    # Not at the top: a worker imports this package before it has cloudpickle.
    from ._capture import capture
    from ._code_order import code_order
    from ._values import Packer

    if not callable(function_):
        raise ConfigurationError(f"The first argument must be a function; got {function_!r}.")
    accept_cloud_arguments(region, disk_gb)
    options = {
        **worker_options(func_cpu, func_ram, func_gpu, image, grow, api_key, retries, timeout, speculate, env, files),
        "maxParallelism": max_parallelism,
        "spinner": bool(spinner) and is_watched(),
        "returnExceptions": return_exceptions,
        "checkpoint": _checkpoint_path(checkpoint, detach),
    }
    mounts = mounts_of(volumes or {})
    remaining, total, sample = begin_reading(inputs)
    if not sample:
        return each_result(iter(())) if generator else []
    captured = capture(function_, sample, has_files=options["files"] is not None, has_checkpoint=checkpoint is not None)
    captured.generators.tell(total, max_parallelism)
    order = {
        "type": "map",
        **code_order(getattr(function_, "__name__", ""), captured, options, mounts, is_stored=bool(detach)),
        "total": total,
        "isStream": bool(generator),
        "isDetached": bool(detach),
        "identity": captured.identity,
    }
    ranges = _run(order, Inputs(remaining, Packer(captured.tokens).pack), return_exceptions)
    if generator:
        return each_result(ranges)
    with closing(ranges):
        return gather_results(ranges)


def _checkpoint_path(checkpoint: object, is_detached: bool) -> str | None:
    if checkpoint is None:
        return None
    if not is_path(checkpoint):
        raise ConfigurationError(f"checkpoint must be the path of a file; got {checkpoint!r}.")
    if is_detached:
        raise ConfigurationError("a detached job keeps its results on the nodes, so it cannot have a checkpoint.")
    if _current_link.in_worker:
        raise ConfigurationError("a checkpoint is a file of the script's, so a map inside a function cannot have one.")
    return os.path.abspath(str(os.fspath(checkpoint)))  # type: ignore[call-overload]


def _run(order: dict[str, Any], inputs: Inputs, return_exceptions: bool) -> Generator[Range, None, None]:
    link = current_link()
    if order["named"] is not None or order["mounts"]:
        link.before_job()
    yield from result_ranges(link, order, inputs, return_exceptions)
