"""A script's client: a Node process that starts with the first call, and ends with the script."""

from __future__ import annotations

import atexit
import os
import queue
import select
import subprocess
import sys
import tempfile
import threading
from typing import IO, cast

from . import _frames
from ._debug import debug_for, is_any_area_on, write_to_stderr
from ._link import Link
from ._node import find_node, script

_debug = debug_for("client")

_SETTINGS = ("BURLA_", "DOCKER_HOST", "CUDA_VISIBLE_DEVICES")
#: A process that Node has started may keep its stderr open, so the wait for the end of it has a limit.
_LAST_LINES_SECONDS = 2
#: A write of up to this size to a pipe that has room is never cut short. Windows cannot tell whether one has.
_WHOLE_BYTES = select.PIPE_BUF if hasattr(select, "poll") else 0
_NESTED = {"type": "nested"}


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
            stderr=subprocess.PIPE if is_any_area_on() else self._stderr,
            env={**os.environ, "BURLA_PYTHON": "", "BURLA_OWN_PYTHON": sys.executable, "NODE_OPTIONS": ""},
            start_new_session=True,
        )
        # Written by a thread, since Ctrl-C in the middle of a write would tear a frame.
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        #: How many frames that thread has yet to finish. `_order` guards it.
        self._unwritten = 0
        self._order = threading.RLock()
        self._stdin = cast(IO[bytes], self._process.stdin).fileno()
        if _WHOLE_BYTES:
            self._has_room = select.poll()
            self._has_room.register(self._stdin, select.POLLOUT)
        #: Only while the debug log is on. Otherwise, Node's stderr is kept to explain a crash.
        self._relay: threading.Thread | None = None
        if self._process.stderr:
            self._relay = threading.Thread(target=self._relay_stderr, daemon=True)
            self._relay.start()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()

    def send_bytes(self, payload: bytes) -> None:
        frame = _frames.encode(_NESTED, payload)
        with self._order:
            if self._unwritten or len(frame) > _WHOLE_BYTES or not self._write_whole(frame):
                self._queue(frame)

    def _queue(self, frame: bytes) -> None:
        # First, so that Ctrl-C in between cannot let a later frame overtake this one.
        self._unwritten += 1
        self._outbox.put(frame)

    def _write_whole(self, frame: bytes) -> bool:
        """Waking the other thread would be a good part of a quick call's time. This never waits."""
        try:
            return bool(self._has_room.poll(0)) and os.write(self._stdin, frame) > 0
        except OSError as error:
            _debug("cannot write to the client's Node process: %s", error)
            return False

    def close(self) -> None:
        """Returns when nodes have been told to stop, and what the script has written to volumes is committed."""
        while self.before_closing:
            self.before_closing.pop()()
        with self._order:
            self._queue(_frames.encode({"type": "close"}))
            # It stays above zero, so nothing is written to a descriptor that has been closed.
            self._unwritten += 1
            self._outbox.put(None)
        self._reader.join()

    def disown(self) -> None:
        """In a forked child, whose copy of the pipe would keep the client alive after the script."""
        try:
            with open(os.devnull, "wb") as nothing:
                os.dup2(nothing.fileno(), cast(IO[bytes], self._process.stdin).fileno(), inheritable=False)
        except (OSError, ValueError) as error:
            _debug("a forked child cannot let go of the pipe to its parent's client: %s", error)

    def _write(self) -> None:
        try:
            with cast(IO[bytes], self._process.stdin) as pipe:
                while frame := self._outbox.get():
                    pipe.write(frame)
                    pipe.flush()
                    with self._order:
                        self._unwritten -= 1
        except OSError as error:
            # `_read` reports why the process has ended.
            _debug("cannot write to the client's Node process: %s", error)

    def _relay_stderr(self) -> None:
        """Node does not get the script's own stderr, which it would make non-blocking for the script too."""
        with cast(IO[bytes], self._process.stderr) as pipe:
            for line in pipe:
                write_to_stderr(line.decode(errors="replace").rstrip("\r\n"))

    def _read(self) -> None:
        with cast(IO[bytes], self._process.stdout) as pipe, self._stderr:
            for message in _frames.read(pipe):
                self.deliver(message["payload"])
            code = self._process.wait()
            if self._relay:
                self._relay.join(_LAST_LINES_SECONDS)
            self._stderr.seek(0)
            self.fail(f"Node ended with code {code}. {self._stderr.read()[-2000:].decode(errors='replace')}".strip())


_Settings = tuple[tuple[str, str], ...]
_links: dict[_Settings, ScriptLink] = {}
_lock = threading.Lock()


#: The variables as they last were, in the form in which `os.environ` keeps them, and those of them that are ours.
_last_read: tuple[object, _Settings] = (None, ())


def _settings() -> _Settings:
    """Decoding all variables would be a good part of a quick call's time, and comparing them is not."""
    global _last_read
    kept = getattr(os.environ, "_data", None)
    if kept is None or kept != _last_read[0]:
        ours = tuple(sorted(pair for pair in os.environ.items() if pair[0].startswith(_SETTINGS)))
        _last_read = (kept and dict(kept), ours)
    return _last_read[1]


def script_link() -> ScriptLink:
    """A notebook may change the variables that say which mesh is meant, so each setting of them has a client."""
    with _lock:
        settings = _settings()
        if settings not in _links or _links[settings].failure:
            _links[settings] = ScriptLink()
        return _links[settings]


@atexit.register
def _close_all() -> None:
    try:
        for link in list(_links.values()):
            link.close()
    except KeyboardInterrupt as error:
        _debug("the script does not wait for its client to close: %s", error)


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    while _links:
        _links.popitem()[1].disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
