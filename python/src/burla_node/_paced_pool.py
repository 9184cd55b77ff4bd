"""An executor's pool. It holds calls back until the client has room for them, so that they can still be cancelled."""

from __future__ import annotations

import contextvars
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from ._frames import Message
from ._link import Link
from ._pool import Pool, Settle

_MESSAGE_BYTES = 4 * 2**20
_PIECE_BYTES = 32 * 2**20


class Held(NamedTuple):
    index: int  # type: ignore[assignment]
    packed: Any
    #: Is called as its turn comes. It returns False if the call has been cancelled.
    begin: Callable[[], bool]
    settle: Settle


def _is_of_no_input(outcome: Any) -> bool:
    """As when no node answers, or none can load the code."""
    error = outcome.get("error") if type(outcome) is dict else None
    return error is not None and error.get("inputIndex") is None and error["name"] != "JobCancelledError"


class PacedPool(Pool):
    def __init__(self, link: Link, code: Message) -> None:
        #: How many calls may be under way, as the client has last said.
        self._window = 0
        #: Calls, and the code for those after it. `_lock` guards all of these.
        self._backlog: deque[Held | Message] = deque()
        #: By hash: how many calls need each value that is lent.
        self._loans: Counter[str] = Counter()
        self._has_told_of_backlog = False
        super().__init__(link, code, is_paced=True)

    def next_index(self) -> int:
        return next(self._indices)

    def recode(self, code: Message) -> None:
        with self._lock:
            self._backlog.append(code)
            self._advance()

    def hold(self, call: Held) -> None:
        self._context = contextvars.copy_context()
        with self._lock:
            self._backlog.append(call)
            self._advance()

    def lend(self, shared: dict[str, memoryview]) -> None:
        with self._lock:
            for digest, view in shared.items():
                self._loans[digest] += 1
                for start in range(0, view.nbytes if self._loans[digest] == 1 else 0, _PIECE_BYTES):
                    piece = {
                        "piece": bytes(view[start : start + _PIECE_BYTES]),
                        "isLast": start + _PIECE_BYTES >= view.nbytes,
                    }
                    self.link.send({"type": "lend", "id": self.id, "hash": digest, **piece})

    def unlend(self, digests: list[str]) -> None:
        with self._lock:
            self._loans.subtract(digests)
            unneeded = [one for one in digests if self._loans[one] == 0]
            for digest in unneeded:
                del self._loans[digest]
            if unneeded:
                self.link.send({"type": "unlend", "id": self.id, "hashes": unneeded})

    def _on_outcomes(self, event: Message) -> None:
        with self._lock:
            super()._on_outcomes(event)
            self._window = event["window"]
            if failure := next(filter(_is_of_no_input, event["values"]), None):
                self._fail_held(failure)
            self._advance()

    def _fail(self, failure: Any) -> None:
        with self._lock:
            super()._fail(failure)
            self._advance()

    def _fail_held(self, failure: Any) -> None:
        """Those that wait for the present code. In a pool with no backlog they would all have got this error."""
        while self._backlog and isinstance(call := self._backlog[0], Held):
            self._backlog.popleft()
            if call.begin():
                call.settle(failure)

    def _advance(self) -> None:
        backlog = self._backlog
        while backlog and self.failure is not None:
            if isinstance(backlog[0], Held):
                self._fail_held(self.failure)
            else:
                backlog.popleft()
        while backlog and (not isinstance(backlog[0], Held) or len(self._pending) < self._window):
            if isinstance(backlog[0], Held):
                self._send_some()
            else:
                super().recode(backlog.popleft())  # type: ignore[arg-type]
                # The client answers with the window for the new code.
                self._window = 0
        if bool(backlog) != self._has_told_of_backlog and self.failure is None:
            self._tell([], [])

    def _send_some(self) -> None:
        indices, values, size = [], [], 0
        while self._backlog and len(self._pending) < self._window and size < _MESSAGE_BYTES:
            call = self._backlog[0]
            if not isinstance(call, Held):
                break
            self._backlog.popleft()
            if call.begin():
                self._pending[call.index] = call.settle
                indices.append(call.index)
                values.append(call.packed)
                size += len(call.packed)
        self._tell(indices, values)

    def _tell(self, indices: list[int], values: list[Any]) -> None:
        self._has_told_of_backlog = bool(self._backlog)
        self._send_calls(indices, values, None, self._has_told_of_backlog)
