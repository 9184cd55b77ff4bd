"""Burla's `worker_cache`: a dict of which each process has its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_for_workers = ContextVar("is_for_workers", default=False)


class _WorkerCache(dict[Any, Any]):
    def __reduce_ex__(self, protocol: object) -> Any:
        """On its way to workers it is only its name. As a result, a copy or a user's pickle, it is what it holds."""
        if _is_for_workers.get():
            return "worker_cache"
        return dict, (), None, None, iter(self.items())


#: Keeps what a function loads, from call to call of one worker. It starts empty there, and ends with the job.
worker_cache: dict[Any, Any] = _WorkerCache()


@contextmanager
def leaving_cache_behind() -> Iterator[None]:
    """What is pickled meanwhile refers to the cache of the process that unpickles it."""
    token = _is_for_workers.set(True)
    try:
        yield
    finally:
        _is_for_workers.reset(token)
