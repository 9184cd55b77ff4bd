"""Keeps set-up that is repeated from printing, writing, sending or starting a process a second time."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..paths.hook import unwatched

_WRITING = os.O_WRONLY | os.O_RDWR
_EFFECTS = {
    **dict.fromkeys(("os.remove", "os.rename", "os.rmdir", "os.truncate", "sqlite3.connect"), "change a file"),
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.getaddrinfo", "socket.bind"), "use the network"),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.fork", "os.posix_spawn", "os.exec"), "start a process"),
}


class Stopped(BaseException):
    """It is no `Exception`, which a package would catch in order to try again."""


class Guard:
    """A process has one, since its audit hook can never be removed."""

    def __init__(self) -> None:
        #: What a package does as it is imported, such as filling its cache, is not the script's doing.
        self.is_in_package: Callable[[], bool] = lambda: False
        self._thread: int | None = None
        self._is_installed = False

    @contextmanager
    def on(self) -> Iterator[None]:
        if not self._is_installed:
            # It slows every job down, so a worker that has no use for it does not get it.
            sys.addaudithook(self._audit)
            self._is_installed = True
        # Handlers hold on to the streams, so those are changed and not replaced.
        streams = [vars(stream) for stream in (sys.stdout, sys.stderr) if hasattr(stream, "__dict__")]
        muted = [stream for stream in streams if "write" not in stream]
        for stream in muted:
            stream["write"] = len
        self._thread = threading.get_ident()
        try:
            yield
        finally:
            self._thread = None
            for stream in muted:
                stream.pop("write", None)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._thread is None or self._thread != threading.get_ident():
            return
        effect = "write a file" if event == "open" and arguments[2] & _WRITING else _EFFECTS.get(event)
        if effect is None or unwatched.depth or self.is_in_package():
            return
        is_pythons_own = isinstance(arguments[0], int) or "__pycache__" in str(arguments[0]) if arguments else False
        if not is_pythons_own:
            raise Stopped(f"it would {effect} again")
