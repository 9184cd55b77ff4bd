"""What a job prints, the bars of its calls, and its progress."""

from __future__ import annotations

import sys
import time

from ._errors import in_python_words
from ._frames import Message
from ._link import notify
from ._notices import notify_of_job
from ._screen import is_terminal, moves_cursor, notebook_shell, screen

_FRAMES = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"


def is_watched() -> bool:
    return bool(notebook_shell()) or is_terminal(sys.stderr)


def _can_redraw(stream_name: str) -> bool:
    """Whether a bar that was printed to that stream can be shown in place."""
    is_on_terminal = is_terminal(sys.stderr) and is_terminal(getattr(sys, stream_name))
    return bool(notebook_shell()) or (is_on_terminal and moves_cursor())


class Terminal:
    """One job's part of the screen: its calls' bars, and below them its progress."""

    def __init__(self) -> None:
        self._status = ""
        #: The rows of the bars, by the stream that they were printed to.
        self._bars: dict[str, list[str]] = {}

    def show(self, event: Message) -> None:
        """Any event of a job that is for the user's eyes."""
        kind = event["type"]
        if kind == "log":
            self.print(event["stream"], event["bytes"].decode(errors="replace"))
        elif kind == "bars":
            self.show_bars(event["stream"], event["rows"])
        elif kind == "bar-line":
            self.print_bar(event["stream"], event["text"])
        elif kind == "status":
            self.show_status(event["text"])
        elif kind == "notice":
            notify_of_job(event["text"])

    def show_status(self, status: str) -> None:
        self._status = in_python_words(status)
        self._draw()

    def show_bars(self, stream_name: str, rows: list[str]) -> None:
        if _can_redraw(stream_name):
            self._bars[stream_name] = rows
            self._draw()

    def print_bar(self, stream_name: str, text: str) -> None:
        """Where nothing can be redrawn, a bar is printed now and then as a line."""
        if not _can_redraw(stream_name):
            self.print(stream_name, f"{text}\n")

    def _draw(self) -> None:
        rows = [row for of_stream in self._bars.values() for row in of_stream]
        if self._status:
            rows.append(f"{_FRAMES[int(time.monotonic() * 10) % len(_FRAMES)]} {self._status}")
        screen.show(self, rows)

    def print(self, stream_name: str, text: str) -> None:
        """Through `sys`, so that it shows in a notebook too."""
        stream = getattr(sys, stream_name)
        if stream is None:
            return
        encoding = getattr(stream, "encoding", None) or "utf-8"
        with screen.aside():
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            stream.flush()
            screen.is_mid_line = not text.endswith("\n")

    def step_aside(self) -> None:
        """While the script has a result, and may print. The next news of the job brings the rows back."""
        if not notebook_shell():
            screen.show(self, [])

    def close(self, is_complete: bool) -> None:
        screen.is_mid_line = False
        if notebook_shell():
            ending = "" if is_complete else " · stopped"
            screen.show(self, [], self._status and f"burla-node: {self._status}{ending}")
            return
        screen.show(self, [])
        if is_complete and self._status:
            notify(self._status)
