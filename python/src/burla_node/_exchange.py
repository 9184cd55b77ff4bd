"""A map's conversation with the client: inputs go out as they are pulled, and results and output come back."""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from contextlib import closing
from typing import Any

from ._errors import CarriedStop, ConfigurationError, error_named
from ._frames import Message
from ._link import Link, notify
from ._terminal import Terminal
from ._worker_cache import leaving_cache_behind

#: Results of consecutive inputs, from that index on.
Range = tuple[int, list[Any]]

_CHUNK_BYTES = 4 * 2**20
#: A slow generator must not keep the inputs that it has already given from starting.
_CHUNK_SECONDS = 0.02
_SAMPLE_INPUTS = 8
_SAMPLE_TYPES = 32


def begin_reading(inputs: Iterable[Any]) -> tuple[Iterator[Any], int | None, list[Any]]:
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


class Inputs:
    """Each is packed as it comes, so a generator may reuse its objects."""

    def __init__(self, remaining: Iterator[Any], pack: Callable[[Any], Any]) -> None:
        self._remaining = remaining
        self._pack = pack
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


def tell_of_job(job: str) -> None:
    notify(f'job {job} goes on without this script. Job.from_id("{job}").get() reads it.')


def result_ranges(
    link: Link,
    order: Message,
    inputs: Inputs | None,
    return_exceptions: bool,
    on_spawned: Callable[[str], None] = tell_of_job,
) -> Generator[Range, None, None]:
    from ._values import unpack_results

    terminal = Terminal()
    is_complete = False
    try:
        with closing(link.converse(order)) as events:
            for event in events:
                kind = event["type"]
                if kind == "results":
                    if order.get("isStream"):
                        terminal.step_aside()
                    yield event["start"], unpack_results(event["start"], event["values"], return_exceptions)
                elif kind == "pull" and inputs:
                    with leaving_cache_behind():
                        chunk = inputs.read(event["count"])
                    link.send({"type": "inputs", "id": event["id"], **chunk})
                elif kind == "spawned":
                    on_spawned(event["job"])
                else:
                    terminal.show(event)
        is_complete = True
    finally:
        terminal.close(is_complete)


def in_place_of(stop: StopIteration) -> RuntimeError:
    """Of the type that Python gives to a StopIteration that would leave a generator."""
    index, node = vars(stop).get("input_index"), vars(stop).get("node")
    error = RuntimeError(
        f"the call for input {index} raised {stop!r}, which would end your loop as if all results had come. "
        "It is this error's __cause__. To get it among the results, pass return_exceptions=True."
    )
    vars(error).update(input_index=index, burla_input_index=index, node=node)
    return error


def each_result(ranges: Iterator[Range]) -> Generator[Any, None, None]:
    try:
        for _, values in ranges:
            yield from values
    except CarriedStop as carried:
        raise in_place_of(carried.stop) from carried.stop
    finally:
        if isinstance(ranges, Generator):
            ranges.close()
