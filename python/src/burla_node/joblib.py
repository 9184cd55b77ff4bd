"""Importing this registers the joblib back end "burla-node".

    with joblib.parallel_config(backend="burla-node"):
        GridSearchCV(model, grid, n_jobs=-1).fit(X, y)

Further arguments of `parallel_config` are those of `burla_node.Executor`.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from joblib.parallel import AutoBatchingMixin, ParallelBackendBase, register_parallel_backend

from ._current_link import current_link
from ._executor import Executor
from ._executor_code import parts_of

#: As with joblib's own processes, the workers of one `Parallel` serve the next.
_executors: dict[object, Executor] = {}
_lock = threading.Lock()


def _executor_for(max_workers: int | None, options: dict[str, Any]) -> Executor:
    folder = os.getcwd() if options.get("files") else None
    key = (current_link(), max_workers, repr(sorted(options.items())), folder)
    with _lock:
        if key not in _executors:
            _executors[key] = Executor(max_workers, **options)
        return _executors[key]


class _Waitable:
    """What releases of joblib before 1.3 expect of a call."""

    def __init__(self, future: Future[Any]) -> None:
        self.get = future.result


class BurlaBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    supports_retrieve_callback = True
    supports_timeout = True
    default_n_jobs = -1

    def __init__(self, nesting_level: int | None = None, **options: Any) -> None:
        super().__init__(nesting_level=nesting_level)
        self._options = options
        self._executor = _executor_for(None, options)
        self._unfinished: set[Future[Any]] = set()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        n_jobs = self.default_n_jobs if n_jobs is None else n_jobs
        if n_jobs == 0:
            raise ValueError("n_jobs == 0 in Parallel has no meaning")
        if n_jobs > 0:
            return n_jobs
        # With 1, joblib would make the calls in the script.
        return max(2, _executor_for(None, self._options)._count_slots() + 1 + n_jobs)

    def configure(self, n_jobs: int | None = 1, parallel: Any = None, **_for_local_processes: Any) -> int:
        self.parallel = parallel
        count = self.effective_n_jobs(n_jobs)
        self._executor = _executor_for(None if n_jobs in (None, -1) else count, self._options)
        return count

    def submit(self, func: Any, callback: Callable[[Future[Any]], None] | None = None) -> Future[Any]:
        parts = [part for call in getattr(func, "items", ()) for part in parts_of(*call)]
        future = self._executor._submit(func, (), {}, parts)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        if callback:
            future.add_done_callback(callback)
        return future

    def apply_async(self, func: Any, callback: Callable[[Future[Any]], None] | None = None) -> _Waitable:
        return _Waitable(self.submit(func, callback))

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self._executor._give_up(self._unfinished.copy())

    def terminate(self) -> None:
        self.reset_batch_stats()


register_parallel_backend("burla-node", BurlaBackend)
