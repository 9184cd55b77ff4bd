"""What the function prints goes by the daemon's pipe, so that each line names its input."""

from __future__ import annotations

import fcntl
import functools
import gc
import io
import os
import sys
import termios
import time
from typing import Any
from weakref import WeakSet

from .._call import running
from .._debug import debug_for
from .pipe import Pipe

_debug = debug_for("worker")

_PIECE_BYTES = 64 * 1024
#: A program that a call has left running may never stop printing.
_LONGEST_DRAIN_SECONDS = 0.1
_DRAIN_POLL_SECONDS = 0.0005


class _Output(io.RawIOBase):
    """All the calls of a worker share it, so it outlives the wrappers that one of them closes, detaches or drops."""

    mode = "wb"

    def __init__(self, pipe: Pipe, stream: str, descriptor: int) -> None:
        self.name = f"<{stream}>"
        #: How many wrappers have been put around it since the last call ended.
        self.new_wrappers = 0
        self._pipe, self._stream, self._descriptor = pipe, stream, descriptor

    @property
    def raw(self) -> _Output:
        return self

    #: A writer of `codecs` passes this name on, to the next call that wants to wrap `sys.stdout.buffer`.
    buffer = raw

    def detach(self) -> _Output:
        return self

    def close(self) -> None:
        pass

    def writable(self) -> bool:
        # Each wrapper of `io` asks this once, as it is made.
        self.new_wrappers += 1
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        whole = bytes(data)
        call = running.get()
        index = None if call.input_index is None else call.index
        for start in range(0, len(whole), _PIECE_BYTES):
            piece = whole[start : start + _PIECE_BYTES]
            if self._pipe.is_forked:
                os.write(self._descriptor, piece)
            else:
                self._pipe.send({"type": "output", "index": index, "stream": self._stream}, piece)
        return len(whole)


def _bottom_of(stream: object) -> object:
    """The file of bytes that it writes to, as far as it tells."""
    try:
        buffer = getattr(stream, "buffer", stream)
        return getattr(buffer, "raw", buffer)
    except Exception as error:
        _debug("cannot tell what a %s writes to: %s", type(stream).__name__, error)
        return None


class _StandardStream:
    """`sys.stdout` or `sys.stderr`. What a call puts there stays, as in a local loop, for as long as it can print."""

    def __init__(self, pipe: Pipe, name: str, descriptor: int) -> None:
        self._name, self._descriptor = name, descriptor
        #: Leads to the daemon, even once a call has closed the descriptor.
        self._spare = os.dup(descriptor)
        self._output = _Output(pipe, name, descriptor)
        #: The wrappers that calls have put around the output. Any of them may hold text back.
        self._wrappers: WeakSet[io.IOBase] = WeakSet()
        self._is_wrapped = False
        self._renew()
        setattr(sys, name, self._own)

    def _renew(self) -> None:
        output: Any = self._output
        self._own = io.TextIOWrapper(output, "utf-8", "backslashreplace", write_through=True)
        vars(self._own)["mode"] = "w"
        self._output.new_wrappers -= 1
        setattr(sys, f"__{self._name}__", self._own)

    def settle(self) -> None:
        try:
            # The cheapest question that fails for a closed descriptor.
            os.get_inheritable(self._descriptor)
        except OSError as error:
            _debug("a call has closed the descriptor of %s, which is opened again: %s", self._name, error)
            os.dup2(self._spare, self._descriptor)
        current = getattr(sys, self._name, None)
        if self._output.new_wrappers:
            self._find_wrappers(current)
        is_usable = current is self._own or self._take_on(current)
        if self._is_wrapped:
            self._flush_wrappers()
        try:
            self._own.flush()
        except ValueError as error:
            _debug("a call has detached %s, which is made again: %s", self._name, error)
            is_usable = is_usable and current is not self._own
            self._renew()
        if not is_usable:
            setattr(sys, self._name, self._own)

    def _find_wrappers(self, current: object) -> None:
        """The search of the heap is for one that a Tee or a global holds."""
        is_direct = type(current) is io.TextIOWrapper and _bottom_of(current) is self._output
        is_new = is_direct and current is not self._own and current not in self._wrappers
        is_the_only_one = is_new and self._output.new_wrappers == 1
        holders = [current] if is_the_only_one else gc.get_referrers(self._output)
        self._wrappers.update(one for one in holders if isinstance(one, io.IOBase) and one is not self._own)
        self._output.new_wrappers = 0
        self._is_wrapped = True

    def _flush_wrappers(self) -> None:
        for wrapper in list(self._wrappers):
            if not self._flush(wrapper):
                self._wrappers.discard(wrapper)

    def _take_on(self, stream: Any) -> bool:
        """Flushes what a call has put in the place of our own stream. Returns whether later calls can print to it."""
        if not self._flush(stream):
            return False
        file = _bottom_of(stream)
        if isinstance(file, io.FileIO) and not file.closed and file.closefd and file.fileno() == self._descriptor:
            vars(file)["close"] = functools.partial(self._close_all_but_descriptor, file)
        return True

    def _close_all_but_descriptor(self, file: io.FileIO) -> None:
        """A file closes when the next call replaces it, and that call's own file has the same descriptor."""
        vars(file).pop("close", None)
        try:
            file.close()
        finally:
            os.dup2(self._spare, self._descriptor)

    def _flush(self, stream: Any) -> bool:
        """Returns False if it, or a file that it writes to, is closed or detached."""
        try:
            if hasattr(stream, "flush"):
                stream.flush()
            return getattr(stream, "closed", False) is not True
        except Exception as error:
            _debug("cannot flush the %s that a call has made of %s: %s", type(stream).__name__, self._name, error)
            return not isinstance(error, (ValueError, OSError))

    def drain(self) -> None:
        deadline = time.monotonic() + _LONGEST_DRAIN_SECONDS
        try:
            while any(fcntl.ioctl(self._spare, termios.TIOCOUTQ, bytes(4))) and time.monotonic() < deadline:
                time.sleep(_DRAIN_POLL_SECONDS)
        except OSError as error:
            _debug("cannot tell whether the daemon has read all of %s: %s", self._name, error)


_streams: list[_StandardStream] = []


def redirect_output(pipe: Pipe) -> None:
    _streams.extend([_StandardStream(pipe, "stdout", 1), _StandardStream(pipe, "stderr", 2)])


def settle_output() -> None:
    """After the user's code has run: sends what it has printed, and leaves both streams fit for the next call."""
    for stream in _streams:
        stream.settle()


def drain_output() -> None:
    """Before a report, which would overtake what went by the real descriptors, and might end the job without it."""
    for stream in _streams:
        stream.drain()
