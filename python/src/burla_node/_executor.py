from __future__ import annotations

import concurrent.futures
import functools
import numbers
import queue
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, TypeVar

from ._code_order import code_order
from ._current_link import current_link
from ._errors import ConfigurationError, SerializationError
from ._executor_code import ExecutorCode, parts_of
from ._options import WorkerOptions, count_or_none, mounts_of, worker_options
from ._paced_pool import Held, PacedPool
from ._pool import outcome_of

if TYPE_CHECKING:
    from typing_extensions import ParamSpec, Unpack

    P = ParamSpec("P")

R = TypeVar("R")

#: Modal's names, which `App.function` takes.
_RENAMED = {"cpu": "func_cpu", "gpu": "func_gpu"}


class _Options(WorkerOptions, total=False):
    cpu: float
    #: In MB.
    memory: float
    gpu: int | str


def _options_of(given: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
    """As the client takes them, and the mounts."""
    unknown = sorted(given.keys() - _Options.__annotations__.keys())
    if unknown:
        known = ", ".join(["initializer", "initargs", *WorkerOptions.__annotations__])
        raise ConfigurationError(f"Executor has no argument {unknown[0]}. It takes max_workers, {known}.")
    options = {_RENAMED.get(name, name): value for name, value in given.items()}
    if (memory := options.pop("memory", None)) is not None:
        options["func_ram"] = memory / 1024 if isinstance(memory, numbers.Real) else memory
    mounts = mounts_of(options.pop("volumes", None) or {})
    return worker_options(**options), mounts


class Executor(concurrent.futures.Executor):
    """Runs what is submitted to it on the nodes of the mesh, or with no mesh configured, on this machine's cores.

    A future is running, and so can no longer be cancelled, from when its call is sent to the mesh. That is when a
    worker is free for it, or for calls of a few milliseconds, a little earlier.

    Args:
        max_workers: The most calls at once. Default: as many as the mesh has room for.
        initializer, initargs: A function that each worker calls before its first call, and its arguments.
        options: As for `remote_parallel_map`: func_cpu, func_ram, func_gpu, image, retries, timeout, env and more.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        *,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        **options: Unpack[_Options],
    ) -> None:
        max_workers = count_or_none("max_workers", max_workers, 1)
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        self._options, self._mounts = _options_of(dict(options))
        self._options["maxContainers"] = max_workers
        self._make_code = functools.partial(
            ExecutorCode, initializer, tuple(initargs), self._options["files"] is not None
        )
        self._code: ExecutorCode | None = None
        self._pool: PacedPool | None = None
        #: One thread at a time packs a call and holds it, so that it follows the code that it was packed for.
        self._submitting = threading.RLock()
        #: By index, the calls that are not done. `_state` guards it and `_is_shut_down`.
        self._unfinished: dict[int, Future[Any]] = {}
        self._is_shut_down = False
        self._state = threading.Lock()
        #: For the thread that completes futures, and so runs their callbacks. None ends it.
        self._outcomes: queue.SimpleQueue[tuple[int, Any] | None] = queue.SimpleQueue()
        self._completer = threading.Thread(target=self._complete_each, name="burla-node executor", daemon=True)

    def submit(self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        """The arguments are pickled now, so the caller may go on to change them."""
        return self._submit(fn, args, kwargs, parts_of(fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._submitting, self._state:
            self._is_shut_down = True
            unfinished = list(self._unfinished.values())
        for future in unfinished if cancel_futures else ():
            future.cancel()
        self._outcomes.put(None)
        may_wait = self._completer.is_alive() and threading.current_thread() is not self._completer
        try:
            # In steps, so that Ctrl-C is heard on every system.
            while wait and may_wait and self._completer.is_alive():
                self._completer.join(0.25)
        except KeyboardInterrupt:
            self._stop()
            raise

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: object) -> None:
        if kind is not None and issubclass(kind, KeyboardInterrupt):
            self._stop()
        self.shutdown()

    def _count_slots(self) -> int:
        """How many calls it could run at once."""
        with self._submitting:
            _, pool = self._open()
        return int(pool.link.ask({"type": "slots", "pool": pool.id}))

    def _give_up(self, futures: Iterable[Future[Any]]) -> None:
        """Cancels them, also those that are running."""
        running = {id(future) for future in futures if not future.cancel()}
        with self._state:
            indices = [index for index, future in self._unfinished.items() if id(future) in running]
        if self._pool and indices:
            self._pool.abandon(indices)

    def _submit(
        self, function: object, args: tuple[Any, ...], kwargs: dict[str, Any], parts: list[object]
    ) -> Future[Any]:
        future: Future[Any] = Future()
        with self._submitting:
            if self._is_shut_down:
                raise RuntimeError("cannot schedule new futures after shutdown")
            code, pool = self._open()
            before = code.captured
            try:
                packed, shared = code.pack((function, args, kwargs), parts)
            except Exception as cause:
                future.set_exception(_unsendable(cause))
                return future
            finally:
                if code.captured is not before:
                    pool.recode(self._order_for(code))
            if code.captured.volumes is not None or self._mounts:
                pool.link.before_job()
            self._hold(pool, future, packed, shared)
        return future

    def _hold(self, pool: PacedPool, future: Future[Any], packed: bytes, shared: dict[str, memoryview]) -> None:
        index, digests = pool.next_index(), list(shared)

        def settle(outcome: Any) -> None:
            if digests:
                pool.unlend(digests)
            self._outcomes.put((index, outcome))

        def begin() -> bool:
            is_wanted = future.set_running_or_notify_cancel()
            if not is_wanted:
                settle(None)
            return is_wanted

        with self._state:
            self._unfinished[index] = future
            if len(self._unfinished) == 1:
                pool.link.set_waiting(True)
        if shared:
            pool.lend(shared)
        pool.hold(Held(index, packed, begin, settle))

    def _order_for(self, code: ExecutorCode) -> dict[str, Any]:
        return code_order(code.name, code.captured, self._options, self._mounts, is_stored=False)

    def _open(self) -> tuple[ExecutorCode, PacedPool]:
        if self._code and self._pool:
            return self._code, self._pool
        code = self._make_code()
        pool = PacedPool(current_link(), self._order_for(code))
        self._code, self._pool = code, pool
        self._completer.start()
        pool.link.before_closing.append(self._at_exit)
        return code, pool

    def _complete_each(self) -> None:
        pool = self._pool
        assert pool, "the thread starts once there is a pool"
        while True:
            if outcome := self._outcomes.get():
                self._complete(pool, *outcome)
            with self._state:
                if self._is_shut_down and not self._unfinished:
                    break
        pool.link.forget(self._at_exit)
        pool.close(waits=False)

    def _complete(self, pool: PacedPool, index: int, packed: Any) -> None:
        future = self._unfinished[index]
        if not future.cancelled():
            result, error = outcome_of(index, packed)
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
        with self._state:
            del self._unfinished[index]
            if not self._unfinished:
                pool.link.set_waiting(False)

    def _stop(self) -> None:
        """After Ctrl-C, nothing goes on."""
        self.shutdown(wait=False, cancel_futures=True)
        if self._pool:
            self._pool.close(waits=False)

    def _at_exit(self) -> None:
        """As with Python's own executors, the script does not end before its calls have."""
        if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            self._stop()
        self.shutdown()


def _unsendable(cause: Exception) -> Exception:
    if isinstance(cause, SerializationError):
        return cause
    error = SerializationError(f"the function or its arguments cannot be pickled: {cause}")
    error.__cause__ = cause
    return error
