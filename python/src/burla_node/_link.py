"""The line to the TypeScript client, which does all that needs the mesh. spec/python.md has its messages."""

from __future__ import annotations

import itertools
import json
import queue
import sys
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NoReturn

from . import _cbor
from ._errors import BurlaError, CarriedStop, ConfigurationError, in_python_words
from ._frames import Message
from ._screen import screen

#: For a shorter wait, a node would start another worker in vain.
_WAITING_AFTER_SECONDS = 0.02
#: Ctrl-C that reaches another thread, or comes just before a wait begins, takes effect only when that wait ends.
_LONGEST_WAIT_SECONDS = 0.25
_NOTE = "[burla] failed on input index"

#: For a thread that waits on behalf of a coroutine: whether that has been cancelled.
is_abandoned: ContextVar[Callable[[], bool]] = ContextVar("is_abandoned", default=bool)


class Abandoned(BaseException):
    """Ends such a wait. No user sees it."""


def notify(text: str) -> None:
    with screen.aside():
        print(f"burla-node: {in_python_words(text)}", file=sys.stderr, flush=True)


def _note_input(error: BaseException, input_index: int) -> None:
    """Burla's note, which a traceback shows from Python 3.11. That of a nested map is in the worker's traceback."""
    notes = vars(error).get("__notes__", [])
    if sys.version_info >= (3, 11) and isinstance(notes, list):
        others = [note for note in notes if not str(note).startswith(_NOTE)]
        vars(error)["__notes__"] = [*others, f"{_NOTE} {input_index}"]


def _raise_described(described: Message) -> NoReturn:
    from ._values import exception_of

    error = exception_of(described)
    if not described["isOurs"] and described.get("inputIndex") is not None:
        _note_input(error, described["inputIndex"])
    if isinstance(error, StopIteration):
        raise CarriedStop(error)
    raise error


class _Wait:
    """One thread's wait on a link. If it `is_idle`, the caller has no use for its CPUs until `end`."""

    def __init__(self, link: Link, is_idle: bool) -> None:
        self._link, self._is_idle = link, is_idle
        self._has_given_up_cpus = False

    def next_in(self, inbox: queue.SimpleQueue[Any]) -> Any:
        while True:
            with suppress(queue.Empty):
                return inbox.get(timeout=_LONGEST_WAIT_SECONDS if self._has_given_up_cpus else _WAITING_AFTER_SECONDS)
            self._link.print_notices()
            if is_abandoned.get()():
                raise Abandoned
            if self._is_idle and not self._has_given_up_cpus:
                self._has_given_up_cpus = True
                self._link.set_waiting(True)

    def end(self) -> None:
        if self._has_given_up_cpus:
            self._has_given_up_cpus = False
            self._link.set_waiting(False)


class Link:
    """Any number of threads may each have conversations on it."""

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._inboxes: dict[int, queue.SimpleQueue[Message]] = {}
        #: Those for no one order. A thread that waits prints them, since a notebook gives each thread its own cell.
        self._notices: deque[str] = deque()
        #: By id, for the conversations of pools, which no thread waits for. Each is called on the thread that reads.
        self._listeners: dict[int, Callable[[Message], None]] = {}
        self.failure: str | None = None
        #: Called when the script ends, while the link still works.
        self.before_closing: list[Callable[[], None]] = []

    def send_bytes(self, payload: bytes) -> None:
        raise NotImplementedError

    def set_waiting(self, is_waiting: bool) -> None:
        """A call that waits for other jobs gives up its CPUs."""

    def before_job(self) -> None:
        """For a job that uses volumes."""

    def deliver(self, payload: bytes) -> None:
        event = _cbor.loads(payload)
        if event.get("id") is None:
            self._notices.append(event["text"])
            if not self._inboxes:
                self.print_notices()
        elif (inbox := self._inboxes.get(event["id"])) is not None:
            inbox.put(event)
        elif (listener := self._listeners.get(event["id"])) is not None:
            listener(event)

    def listen(self, listener: Callable[[Message], None]) -> int:
        """Returns the id for a conversation that lasts until `hang_up`."""
        number = next(self._ids)
        self._listeners[number] = listener
        return number

    def hang_up(self, number: int) -> None:
        self._listeners.pop(number, None)
        self.send({"type": "cancel", "id": number})

    def print_notices(self) -> None:
        while self._notices:
            # Another thread may have taken the last.
            with suppress(IndexError):
                notify(self._notices.popleft())

    def fail(self, why: str) -> None:
        self.print_notices()
        self.failure = why
        for inbox in list(self._inboxes.values()):
            inbox.put({"type": "broken"})
        for listener in list(self._listeners.values()):
            listener({"type": "broken"})

    def forget(self, callback: Callable[[], None]) -> None:
        """Takes it out of `before_closing`, unless it has had its turn."""
        with suppress(ValueError):
            self.before_closing.remove(callback)

    def broken(self) -> BurlaError:
        return BurlaError(f"the connection to the mesh failed: {self.failure}")

    def send(self, order: Message) -> None:
        try:
            payload = _cbor.dumps(order)
        except TypeError as error:
            raise ConfigurationError(f"An argument is not usable: {error}.") from None
        self.send_bytes(payload)

    def wait_for(self, inbox: queue.SimpleQueue[Any]) -> Any:
        wait = _Wait(self, is_idle=True)
        try:
            return wait.next_in(inbox)
        finally:
            wait.end()

    def converse(self, order: Message, is_idle: bool = True) -> Generator[Message, None, None]:
        """The events of one order, up to its `done`. Leaving early cancels it. May raise `CarriedStop`."""
        number = next(self._ids)
        inbox = self._inboxes[number] = queue.SimpleQueue()
        wait = _Wait(self, is_idle)
        try:
            self.send({**order, "id": number})
            while not self.failure:
                event = wait.next_in(inbox)
                self.print_notices()
                if event["type"] == "error":
                    _raise_described(event["error"])
                if order.get("isStream") and event["type"] == "results":
                    wait.end()
                yield event
                if event["type"] == "done":
                    return
                if event["type"] in ("results", "log"):
                    self.send({"type": "ack", "id": number})
            raise self.broken()
        finally:
            del self._inboxes[number]
            self.send({"type": "cancel", "id": number})
            wait.end()
            self.print_notices()

    def ask(self, order: Message) -> Any:
        *_, done = self.converse(order)
        return json.loads(done["value"])
