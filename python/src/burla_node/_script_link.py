"""A script's client: a Node process that starts with the first call, and ends with the script."""

from __future__ import annotations

import atexit
import os
import queue
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import IO, cast

from . import _frames
from ._link import Link
from ._node import find_node, script

_SETTINGS = ("BURLA_", "DOCKER_HOST", "CUDA_VISIBLE_DEVICES")


class ScriptLink(Link):
    def __init__(self) -> None:
        super().__init__()
        command = [find_node(), script("python-bridge.js")]
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        # In a session of its own, so that Ctrl-C reaches only the script, which then says what to stop.
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            env={**os.environ, "BURLA_PYTHON": sys.executable, "NODE_OPTIONS": ""},
            start_new_session=True,
        )
        # Written by a thread, since Ctrl-C in the middle of a write would tear a frame.
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()

    def send_bytes(self, payload: bytes) -> None:
        self._outbox.put(_frames.encode({"type": "nested"}, payload))

    def close(self) -> None:
        """Returns when nodes have been told to stop, and what the script has written to volumes is committed."""
        self._outbox.put(_frames.encode({"type": "close"}))
        self._outbox.put(None)
        self._reader.join()

    def disown(self) -> None:
        """In a forked child, whose copy of the pipe would keep the client alive after the script."""
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nothing:
            os.dup2(nothing.fileno(), cast(IO[bytes], self._process.stdin).fileno(), inheritable=False)

    def _write(self) -> None:
        with suppress(OSError), cast(IO[bytes], self._process.stdin) as pipe:
            while frame := self._outbox.get():
                pipe.write(frame)
                pipe.flush()

    def _read(self) -> None:
        with cast(IO[bytes], self._process.stdout) as pipe, self._stderr:
            for message in _frames.read(pipe):
                self.deliver(message["payload"])
            code = self._process.wait()
            self._stderr.seek(0)
            self.fail(f"Node ended with code {code}. {self._stderr.read()[-2000:].decode(errors='replace')}".strip())


_links: dict[tuple[tuple[str, str], ...], ScriptLink] = {}
_lock = threading.Lock()


def script_link() -> ScriptLink:
    """A notebook may change the variables that say which mesh is meant, so each setting of them has a client."""
    settings = tuple(sorted(pair for pair in os.environ.items() if pair[0].startswith(_SETTINGS)))
    with _lock:
        if settings not in _links or _links[settings].failure:
            _links[settings] = ScriptLink()
        return _links[settings]


@atexit.register
def _close_all() -> None:
    with suppress(KeyboardInterrupt):
        for link in list(_links.values()):
            link.close()


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    while _links:
        _links.popitem()[1].disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
