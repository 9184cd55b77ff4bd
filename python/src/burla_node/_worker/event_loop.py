"""Runs the coroutines of the user's async functions. `asyncio` is slow to import, so that waits for the first."""

from __future__ import annotations

import contextvars
import functools
import threading
from collections.abc import Callable, Coroutine
from types import CoroutineType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import asyncio

AnyCoroutine = Coroutine[Any, Any, Any]


def _with_own_stop(run: Callable[[AnyCoroutine], Any], coroutine: CoroutineType[Any, Any, Any]) -> Any:
    code = coroutine.cr_code
    try:
        return run(coroutine)
    except RuntimeError as error:
        # Python puts this in the place of a StopIteration that leaves a coroutine.
        stop = error.__cause__
        frames = stop.__traceback__ if isinstance(stop, StopIteration) else None
        is_the_functions = frames is not None and frames.tb_frame.f_code is code and "coroutine raised" in str(error)
        if stop is None or not is_the_functions:
            raise
    raise stop


def run_alone(coroutine: CoroutineType[Any, Any, Any]) -> Any:
    """In a loop of its own, which leaves nothing behind for the next job."""
    import asyncio

    return _with_own_stop(asyncio.run, coroutine)


class EventLoop:
    """A pool's worker has one loop for its life, since what `enter` connects belongs to the loop that it ran in."""

    def __init__(self) -> None:
        #: By shard. Only the loop's thread changes it.
        self._tasks: dict[int | None, asyncio.Task[Any]] = {}
        #: The main thread runs the loop from `serve` until `stop`.
        self._is_served = False

    @functools.cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        import asyncio

        loop = asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        return loop

    def finish(self, value: Any, shard: int | None = None) -> Any:
        """What a coroutine comes to, or any other value as it is."""
        if type(value) is not CoroutineType:
            return value
        return _with_own_stop(lambda coroutine: self._run(coroutine, shard), value)

    def _run(self, coroutine: AnyCoroutine, shard: int | None) -> Any:
        if not (self._is_served or self._loop.is_running()):
            return self._loop.run_until_complete(self._make_task(coroutine, shard))
        ended: list[asyncio.Task[Any]] = []
        is_done = threading.Event()

        def on_done(task: asyncio.Task[Any]) -> None:
            ended.append(task)
            is_done.set()

        self.start(coroutine, shard, on_done)
        is_done.wait()
        return ended[0].result()

    def start(self, coroutine: AnyCoroutine, shard: int | None, on_done: Callable[[asyncio.Task[Any]], None]) -> None:
        """From any thread."""

        def begin() -> None:
            self._make_task(coroutine, shard).add_done_callback(on_done)

        self._loop.call_soon_threadsafe(begin, context=contextvars.copy_context())

    def cancel(self, shard: int) -> None:
        if task := self._tasks.get(shard):
            self._loop.call_soon_threadsafe(task.cancel)

    def prepare(self) -> None:
        """Before any other thread gives it work for `serve`."""
        self._is_served = not self._loop.is_closed()

    def serve(self) -> None:
        self._loop.run_forever()
        self._is_served = False

    def stop(self) -> None:
        if self._is_served:
            self._loop.call_soon_threadsafe(self._loop.stop)

    def _make_task(self, coroutine: AnyCoroutine, shard: int | None) -> asyncio.Task[Any]:
        task = self._tasks[shard] = self._loop.create_task(coroutine)
        task.add_done_callback(lambda _: self._tasks.get(shard) is task and self._tasks.pop(shard))
        return task
