"""This side of a pool that the client keeps: single calls go out by number, and their outcomes come back."""

from __future__ import annotations

import contextvars
import itertools
import queue
import threading
from collections.abc import Callable
from typing import Any

from ._debug import debug_for
from ._errors import JobCancelledError
from ._frames import Message
from ._link import Link
from ._terminal import Terminal
from ._values import exception_of, unpack_results

_debug = debug_for("client")

#: Is given a call's outcome as it has travelled, on the thread that reads. So it must not run the user's code.
Settle = Callable[[Any], None]


def outcome_of(index: int, packed: Any) -> tuple[Any, BaseException | None]:
    """The result of a call, or else its error."""
    if isinstance(packed, BaseException):
        return None, packed
    if type(packed) is dict and "error" in packed:
        return None, exception_of(packed["error"])
    try:
        return unpack_results(index, [packed], return_exceptions=False)[0], None
    except Exception as error:
        return None, error


class Pool:
    def __init__(self, link: Link, code: Message, is_class: bool = False, is_paced: bool = False) -> None:
        self.link = link
        #: Why it takes no more calls: an error, or one as it has travelled.
        self.failure: Any = None
        self._indices = itertools.count()
        #: By index, the calls that have been sent and have no outcome yet. `_lock` guards it and `failure`.
        self._pending: dict[int, Settle] = {}
        self._lock = threading.RLock()
        self._terminal = Terminal()
        #: That of the latest caller, by which a notebook knows the cell to print in.
        self._context = contextvars.copy_context()
        self.id = link.listen(self._on_event)
        try:
            link.ask({"type": "pool", "pool": self.id, **code, "isClass": is_class, "isPaced": is_paced})
        except BaseException:
            link.hang_up(self.id)
            raise

    def recode(self, code: Message) -> None:
        """Later calls go to new workers, which have this code."""
        self.link.send({"type": "recode", "id": self.id, **code})

    def send(self, packed: Any, method: str | None, settle: Settle) -> int:
        """Returns the index of the call."""
        self._context = contextvars.copy_context()
        index = next(self._indices)
        with self._lock:
            if self.failure is None:
                self._pending[index] = settle
                self._send_calls([index], [packed], method)
            else:
                settle(self.failure)
        return index

    def call(self, packed: Any, method: str | None) -> Any:
        inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        index = self.send(packed, method, inbox.put)
        try:
            outcome = self.link.wait_for(inbox)
        except BaseException:
            self.abandon([index])
            raise
        result, error = outcome_of(index, outcome)
        if error is not None:
            raise error
        return result

    def abandon(self, indices: list[int]) -> None:
        """They are stopped once nobody waits for any other call."""
        self.link.send({"type": "abandon", "id": self.id, "indices": indices})

    def close(self, waits: bool) -> None:
        """Cancels what is under way. If it `waits` for the workers to end, what they print until then is shown."""
        try:
            if waits and self.failure is None:
                self.link.ask({"type": "close", "pool": self.id})
        finally:
            self.link.hang_up(self.id)
            self._fail(JobCancelledError("the pool was closed."))

    def _send_calls(self, indices: list[int], values: list[Any], method: str | None, has_backlog: bool = False) -> None:
        calls = {"method": method, "indices": indices, "values": values, "hasBacklog": has_backlog}
        self.link.send({"type": "calls", "id": self.id, **calls})

    def _on_event(self, event: Message) -> None:
        kind = event["type"]
        if kind == "outcomes":
            self._on_outcomes(event)
        elif kind in ("error", "broken"):
            self._fail({"error": event["error"]} if kind == "error" else self.link.broken())
        else:
            self._show(event)

    def _on_outcomes(self, event: Message) -> None:
        with self._lock:
            for index, packed in zip(event["indices"], event["values"]):
                if settle := self._pending.pop(index, None):
                    settle(packed)

    def _show(self, event: Message) -> None:
        try:
            self._context.copy().run(self._terminal.show, event)
        except Exception as error:
            # The thread that reads must go on, whatever has become of the script's streams.
            _debug("cannot show what a call has printed: %s", error)
        if event["type"] == "log":
            self.link.send({"type": "ack", "id": self.id})

    def _fail(self, failure: Any) -> None:
        with self._lock:
            self.failure = self.failure or failure
            pending, self._pending = self._pending, {}
            for settle in pending.values():
                settle(failure)
