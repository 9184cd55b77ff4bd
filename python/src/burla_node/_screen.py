"""Rows that are redrawn in place: at the foot of a terminal, or in one output of a notebook's cell."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_CLEAR_ROW, _UP = "\r\x1b[K", "\x1b[A"
#: A row of wide characters that wrapped would leave its first half behind when it is cleared.
_WRAP_OFF, _WRAP_ON = "\x1b[?7l", "\x1b[?7h"
_USUAL_SIZE = (80, 24)


def is_terminal(stream: Any) -> bool:
    # What a script puts in the place of a stream often has only `write` and `flush`.
    return hasattr(stream, "isatty") and bool(stream.isatty())


def moves_cursor() -> bool:
    return os.environ.get("TERM") != "dumb"


def notebook_shell() -> Any:
    """IPython's shell, if this process is a Jupyter kernel. One that is has imported IPython."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_shell() if get_shell else None
    return shell if hasattr(shell, "kernel") else None


def _terminal_size() -> tuple[int, int]:
    try:
        columns, lines = os.get_terminal_size(sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):
        # It only says that it is a terminal.
        return _USUAL_SIZE
    return columns or _USUAL_SIZE[0], lines or _USUAL_SIZE[1]


class _Foot:
    """The last rows of the terminal that is stderr."""

    def __init__(self) -> None:
        #: How many rows are there now. The cursor is in the last.
        self._height = 0

    def draw(self, rows: list[str]) -> None:
        if not rows or not moves_cursor():
            return self.clear()
        columns, lines = _terminal_size()
        # The cursor cannot go back to a row that has scrolled away.
        fitting = [row[: columns - 1] for row in rows[-max(1, lines - 1) :]]
        self._replace(_WRAP_OFF + "\n".join(fitting) + _WRAP_ON, len(fitting))

    def clear(self) -> None:
        if self._height:
            self._replace("", 0)

    def _replace(self, text: str, height: int) -> None:
        encoding = getattr(sys.stderr, "encoding", None) or "utf-8"
        erasing = _CLEAR_ROW + (_UP + _CLEAR_ROW) * (self._height - 1)
        self._height = height
        sys.stderr.write(erasing + text.encode(encoding, "replace").decode(encoding))
        sys.stderr.flush()


class _CellOutput:
    """All the maps of one run of a cell share one output, so that a loop of maps does not fill the cell."""

    def __init__(self) -> None:
        #: The request that ran the cell in which `_display` is.
        self._request: object = None
        self._display: Any = None
        self._text = ""

    def draw(self, shell: Any, rows: list[str]) -> None:
        text = "\n".join(rows)
        request = getattr(shell, "parent_header", {}).get("header", {}).get("msg_id")
        if request != self._request:
            self._display = None
        if self._display and text != self._text:
            self._display.update({"text/plain": text}, raw=True)
        elif not self._display and text:
            self._display = sys.modules["IPython.display"].display({"text/plain": text}, raw=True, display_id=True)
        self._request, self._text = request, text


class Screen:
    """All the jobs of a process share it, from any thread."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        #: By the job that shows them. No list is empty.
        self._rows: dict[object, list[str]] = {}
        self._foot, self._cell = _Foot(), _CellOutput()
        #: The last thing printed has not ended its line, which drawing would erase.
        self.is_mid_line = False

    def show(self, job: object, rows: list[str], last_word: str = "") -> None:
        """With no rows, the job leaves the screen. A cell then keeps `last_word`, until there is more to show."""
        with self._lock:
            had_rows = job in self._rows
            if rows:
                self._rows[job] = rows
            elif had_rows:
                del self._rows[job]
            if rows or had_rows or last_word:
                self._draw(last_word)

    def _draw(self, last_word: str) -> None:
        rows = [row for of_job in self._rows.values() for row in of_job]
        if shell := notebook_shell():
            self._cell.draw(shell, rows or [last_word])
        elif not self.is_mid_line:
            self._foot.draw(rows)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For printing above the rows."""
        with self._lock:
            self._foot.clear()
            yield
            if self._rows and not self.is_mid_line and not notebook_shell():
                self._draw("")

    def forget(self) -> None:
        """In a forked child, which has none of its parent's jobs and threads."""
        vars(self).update(vars(Screen()))


screen = Screen()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=screen.forget)
