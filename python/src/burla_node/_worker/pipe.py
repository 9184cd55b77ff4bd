from __future__ import annotations

import os
import threading
from collections.abc import Iterator

from .. import _frames
from .._frames import Message
from .._link import Link

_FROM_DAEMON, _TO_DAEMON = 3, 4
#: In UTF-16 units, as the daemon counts.
_MAX_DEBUG_LENGTH = 2000


class Pipe:
    """Writes are synchronous: what was printed before a crash is not lost, and a full pipe pushes back."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._pid = os.getpid()
        for descriptor in (1, 2, _FROM_DAEMON, _TO_DAEMON):
            os.set_blocking(descriptor, True)
        for descriptor in (_FROM_DAEMON, _TO_DAEMON):
            os.set_inheritable(descriptor, False)

    @property
    def is_forked(self) -> bool:
        """A child of `multiprocessing` has these descriptors too, and must leave them alone."""
        return os.getpid() != self._pid

    def messages(self) -> Iterator[Message]:
        return _frames.read(os.fdopen(_FROM_DAEMON, "rb", closefd=False))

    def send(self, fields: Message, payload: bytes = b"") -> None:
        if self.is_forked:
            raise RuntimeError("burla_node cannot be used in a process that the function has forked.")
        left = memoryview(_frames.encode(fields, payload))
        with self._lock:
            try:
                while left:
                    left = left[os.write(_TO_DAEMON, left) :]
            except OSError:
                # The daemon is gone, so nobody wants this work, and there is no log to say so in.
                os._exit(0)

    def send_debug_line(self, line: str) -> None:
        """This process's stderr is the job's output, so the daemon prints the line. A forked child drops it."""
        if self.is_forked:
            return
        units = line.encode("utf-16-le", "replace")[: 2 * _MAX_DEBUG_LENGTH]
        self.send({"type": "debug", "text": units.decode("utf-16-le", "ignore")})


class NodeLink(Link):
    """Nested jobs go through the worker's node, which has the key."""

    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe = pipe
        self._waiting = 0
        self._lock = threading.Lock()

    def send_bytes(self, payload: bytes) -> None:
        self._pipe.send({"type": "nested"}, payload)

    def set_waiting(self, is_waiting: bool) -> None:
        with self._lock:
            self._waiting += 1 if is_waiting else -1
            if self._waiting == int(is_waiting):
                self._pipe.send({"type": "waiting", "on": is_waiting})
