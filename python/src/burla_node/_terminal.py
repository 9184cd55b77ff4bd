"""What a job prints, and its progress."""

from __future__ import annotations

import shutil
import sys
import time

from ._link import notify

_FRAMES = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Terminal:
    """The line of progress steps aside whenever anything else is printed."""

    def __init__(self) -> None:
        self._status = ""
        self._is_shown = False

    def show(self, status: str) -> None:
        self._status, self._is_shown = status, True
        text = f"{_FRAMES[int(time.monotonic() * 10) % len(_FRAMES)]} {status}"
        sys.stderr.write(f"\r\x1b[K{text[: shutil.get_terminal_size().columns - 1]}")
        sys.stderr.flush()

    def clear(self) -> None:
        if self._is_shown:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
        self._is_shown = False

    def notify(self, text: str) -> None:
        self.clear()
        notify(text)

    def print(self, stream_name: str, data: bytes) -> None:
        """Through `sys`, so that it shows in a notebook too."""
        self.clear()
        stream = getattr(sys, stream_name)
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(data.decode(errors="replace").encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()

    def finish(self) -> None:
        if self._status:
            self.notify(self._status)
