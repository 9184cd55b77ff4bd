"""Gives a blocking method the `.aio` that Modal's have. Only a coroutine imports `asyncio`, and has it by then."""

from __future__ import annotations

import contextvars
import functools
import sys
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Generator, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ._link import is_abandoned

if TYPE_CHECKING:
    import asyncio

    from typing_extensions import Concatenate, ParamSpec
elif sys.version_info >= (3, 10):
    from typing import ParamSpec
else:
    ParamSpec = TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def settle_from_thread(loop: asyncio.AbstractEventLoop, future: asyncio.Future[Any], value: object) -> None:
    def settle() -> None:
        if not future.done():
            future.set_result(value)

    # A loop that has closed has nobody left to tell.
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(settle)


async def in_thread(work: Callable[[], R]) -> R:
    """Not in the loop's own executor: long waits would use up its few threads, and hold up the script's end."""
    import asyncio

    loop = asyncio.get_running_loop()
    future: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

    def run() -> None:
        is_abandoned.set(future.cancelled)
        try:
            settle_from_thread(loop, future, (work(), None))
        except BaseException as error:
            settle_from_thread(loop, future, (None, error))

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    result: R
    result, error = await future
    if error is not None:
        raise error
    return result


async def each_in_thread(items: Generator[R, None, None]) -> AsyncGenerator[R, None]:
    try:
        while boxed := await in_thread(lambda: [next(items, StopIteration)]):
            if boxed[0] is StopIteration:
                return
            yield boxed[0]  # type: ignore[misc]
    finally:
        # If it is running, its thread is about to notice that it has been abandoned.
        with suppress(ValueError):
            items.close()


def blocking_iterable(items: Any, loop: asyncio.AbstractEventLoop) -> Any:
    """For another thread than the loop's. Anything but an async iterable is returned as it is."""
    return _read_on(loop, items) if isinstance(items, AsyncIterable) and not isinstance(items, Iterable) else items


def _read_on(loop: asyncio.AbstractEventLoop, items: AsyncIterable[R]) -> Iterator[R]:
    import asyncio

    iterator = items.__aiter__()

    async def read() -> list[R]:
        try:
            return [await iterator.__anext__()]
        except StopAsyncIteration:
            return []

    while boxed := asyncio.run_coroutine_threadsafe(read(), loop).result():
        yield boxed[0]


class BothWays(Generic[P, R]):
    """Call it to wait, or await its `aio`."""

    def __init__(self, blocking: Callable[P, R]) -> None:
        self._blocking = blocking
        self.__doc__ = blocking.__doc__

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._blocking(*args, **kwargs)

    async def aio(self, *args: P.args, **kwargs: P.kwargs) -> R:
        import asyncio

        loop = asyncio.get_running_loop()
        given: Any = [blocking_iterable(one, loop) for one in args]
        return await in_thread(functools.partial(self._blocking, *given, **kwargs))

    def __reduce__(self) -> Any:
        return BothWays, (self._blocking,)


class both_ways(Generic[P, R]):
    """For a method."""

    def __init__(self, method: Callable[Concatenate[Any, P], R]) -> None:
        self._method = method

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> BothWays[P, R]:
        return BothWays(_Bound(instance, self._name, self._method)) if instance is not None else self  # type: ignore[return-value]


class _Bound:
    """Unlike a bound method, it can be pickled although its name leads to something else."""

    def __init__(self, instance: object, name: str, method: Callable[..., Any]) -> None:
        self._instance, self._name, self._method = instance, name, method
        self.__doc__ = method.__doc__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._method(self._instance, *args, **kwargs)

    def __reduce__(self) -> Any:
        return getattr, (self._instance, self._name)
