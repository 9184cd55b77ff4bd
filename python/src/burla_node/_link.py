"""The line to the TypeScript client, which does all that needs the mesh. spec/python.md has its messages."""

from __future__ import annotations

import itertools
import json
import queue
import sys
from collections.abc import Generator
from typing import Any

from . import _cbor
from ._errors import BurlaError, ConfigurationError, in_python_words
from ._frames import Message

#: For a shorter wait, a node would start another worker in vain.
_WAITING_AFTER_SECONDS = 0.02
#: Ctrl-C that reaches another thread, or comes just before a wait begins, takes effect only when that wait ends.
_LONGEST_WAIT_SECONDS = 0.25


def notify(text: str) -> None:
    print(f"burla-node: {in_python_words(text)}", file=sys.stderr, flush=True)


class Link:
    """Any number of threads may each have conversations on it."""

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._inboxes: dict[int, queue.SimpleQueue[Message]] = {}
        self.failure: str | None = None

    def send_bytes(self, payload: bytes) -> None:
        raise NotImplementedError

    def set_waiting(self, is_waiting: bool) -> None:
        """A call that waits for other jobs gives up its CPUs."""

    def before_job(self) -> None:
        """For a job that uses volumes."""

    def deliver(self, payload: bytes) -> None:
        event = _cbor.loads(payload)
        if event.get("id") is None:
            notify(event["text"])
        elif (inbox := self._inboxes.get(event["id"])) is not None:
            inbox.put(event)

    def fail(self, why: str) -> None:
        self.failure = why
        for inbox in list(self._inboxes.values()):
            inbox.put({"type": "broken"})

    def send(self, order: Message) -> None:
        try:
            payload = _cbor.dumps(order)
        except TypeError as error:
            raise ConfigurationError(f"An argument is not usable: {error}.") from None
        self.send_bytes(payload)

    def converse(self, order: Message) -> Generator[Message, None, None]:
        """The events of one order, up to its `done`. Leaving early cancels it."""
        number = next(self._ids)
        inbox = self._inboxes[number] = queue.SimpleQueue()
        is_waiting = False
        try:
            self.send({**order, "id": number})
            while not self.failure:
                try:
                    event = inbox.get(timeout=_LONGEST_WAIT_SECONDS if is_waiting else _WAITING_AFTER_SECONDS)
                except queue.Empty:
                    if not is_waiting:
                        is_waiting = True
                        self.set_waiting(True)
                    continue
                if event["type"] == "error":
                    from ._values import exception_of

                    raise exception_of(event["error"])
                if is_waiting and order.get("isStream") and event["type"] == "results":
                    self.set_waiting(is_waiting := False)
                yield event
                if event["type"] == "done":
                    return
                if event["type"] in ("results", "log"):
                    self.send({"type": "ack", "id": number})
            raise BurlaError(f"the connection to the mesh failed: {self.failure}")
        finally:
            del self._inboxes[number]
            self.send({"type": "cancel", "id": number})
            if is_waiting:
                self.set_waiting(False)

    def ask(self, order: Message) -> Any:
        *_, done = self.converse(order)
        return json.loads(done["value"])
