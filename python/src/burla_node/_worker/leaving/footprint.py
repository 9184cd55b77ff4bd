"""Tells whether a job has left anything in its process that the next job would not find in a new one."""

from __future__ import annotations

import builtins
import contextvars
import gc
import os
import signal
import sys
import threading
from _socket import getdefaulttimeout
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..._debug import debug_for
from ..._setup.state import unusual_settings
from ..environment.entering import is_our_finder
from ..paths.hook import unwatched
from ..paths.strays import OWN_PREFIX

_debug = debug_for("worker")

_SIGNALS = (signal.SIGALRM, signal.SIGINT, signal.SIGTERM, signal.SIGCHLD, signal.SIGPIPE, signal.SIGUSR1)
_SCRATCH = os.getcwd()


def _files() -> object:
    with unwatched:
        return os.getcwd(), [name for name in os.listdir(_SCRATCH) if not name.startswith(OWN_PREFIX)]


def _threads() -> object:
    """A timer that has been cancelled is about to end."""
    running = (one for one in threading.enumerate() if not (isinstance(one, threading.Timer) and one.finished.is_set()))
    return set(running)


def _context() -> object:
    """`decimal` sets its variable when it is first used, and is among the settings."""
    return {key: id(value) for key, value in contextvars.copy_context().items() if key.name != "current_context"}


def _umask() -> int:
    mask = os.umask(0o077)
    os.umask(mask)
    return mask


_PARTS: dict[str, Callable[[], object]] = {
    "files": _files,
    "variables": lambda: dict(dict.items(os.environ._data)),  # type: ignore[attr-defined]
    "path": lambda: list(sys.path),
    "finders": lambda: [id(one) for one in [*sys.meta_path, *sys.path_hooks] if not is_our_finder(one)],
    "threads": _threads,
    "built-ins": lambda: {name: id(value) for name, value in vars(builtins).copy().items()},
    "streams": lambda: list(map(id, (sys.stdin, sys.stdout, sys.stderr))),
    "hooks": lambda: list(map(id, (sys.excepthook, threading.excepthook, sys.gettrace(), sys.getprofile()))),
    "signals": lambda: (list(map(signal.getsignal, _SIGNALS)), signal.getitimer(signal.ITIMER_REAL)),
    "settings": lambda: (repr(unusual_settings()), sys.getrecursionlimit(), getdefaulttimeout(), gc.isenabled()),
    "umask": _umask,
    "context": _context,
}


def _read_part(name: str) -> object:
    """This must not fail an import. What cannot be read, as in a module that is half imported, equals nothing."""
    try:
        return _PARTS[name]()
    except Exception as error:
        _debug("cannot read the %s of this process: %s", name, error)
        return object()


def _read() -> dict[str, object]:
    return {name: _read_part(name) for name in _PARTS}


class Footprint:
    def __init__(self) -> None:
        self._expected = _read()

    def traces(self) -> list[str]:
        """The names of the parts that the job has changed."""
        return [name for name, value in _read().items() if value != self._expected[name]]

    @contextmanager
    def excused(self, is_lasting: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """What a package does as it is imported or set up is not the job's, since it stays for the next."""
        before = _read()
        yield
        if not is_lasting():
            return
        for name, value in _read().items():
            if before[name] == self._expected[name]:
                self._expected[name] = value
