"""Makes the script's loggers again, as `_setup/logs.py` has described them."""

from __future__ import annotations

import logging
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._debug import debug_for
from ..._frames import Message
from ..._notices import notify_once
from ..._setup.logs import console_of, name_of, tell_of_lost_logger
from ..leaving.loggers import all_loggers
from .imports import is_imported

_debug = debug_for("worker")


def _load(described: Message) -> Any:
    """None if it could not travel."""
    try:
        return pickle.loads(described["pickle"]) if "pickle" in described else None
    except Exception as error:
        _debug("cannot unpickle the %s of a logger: %s", described["name"], error)
        return None


def _part(described: Message, present: list[Any]) -> Any:
    """A filter or a formatter. Of those that are `present`, one that the logger's package has made is kept."""
    part = _load(described) or next((one for one in present if name_of(one) == described["name"]), None)
    if part is None and not described.get("isPackages"):
        notify_once(
            f"the script's logging uses a {described['name']}, which cannot be sent to workers, so calls log without "
            "it. Add it inside the function too."
        )
    return part


def _filters(described: list[Message], present: list[Any]) -> list[Any]:
    return [part for one in described if (part := _part(one, present)) is not None]


def _configure(handler: logging.Handler, described: Message) -> logging.Handler:
    handler.setLevel(described["level"])
    handler.formatter = _part(described["formatter"], [handler.formatter]) if "formatter" in described else None
    handler.filters = _filters(described["filters"], handler.filters)
    return handler


def _shows(handler: logging.Handler) -> bool:
    return bool(handler.can_be_made if isinstance(handler, _Late) else console_of(handler))


class _InPlaceOfOther(logging.StreamHandler):  # type: ignore[type-arg]
    """For a handler whose file, socket or list only the script has."""

    def __init__(self, described: Message) -> None:
        super().__init__(sys.stderr)
        name = described["name"].rpartition(".")[2]
        self._about = f"{name} for {described['file']}" if "file" in described else name

    def emit(self, record: logging.LogRecord) -> None:
        notify_once(
            f"the script's {self._about} is not on workers, so what calls log to it is printed instead. "
            "To keep those lines, return them from the function or redirect the script's output."
        )
        if not getattr(record, "_is_shown", False) and not _reaches_console(record):
            record._is_shown = True
            super().emit(record)


def _reaches_console(record: logging.LogRecord) -> bool:
    logger: logging.Logger | None = logging.getLogger(record.name)
    while logger:
        if any(_shows(handler) and record.levelno >= handler.level for handler in logger.handlers):
            return True
        logger = logger.parent if logger.propagate else None
    return False


def _make(described: Message) -> logging.Handler:
    kind, fields = _load(described) or (None, {})
    if kind is None:
        return _configure(_InPlaceOfOther(described), described)
    handler: logging.Handler = kind.__new__(kind)
    logging.Handler.__init__(handler)
    vars(handler).update(fields)
    if "console" in described:
        vars(handler)["stream"] = getattr(sys, described["console"])
    return _configure(handler, described)


class _Late(logging.Handler):
    """Makes a handler when the first record comes, so that its packages are not imported in vain."""

    def __init__(self, described: Message) -> None:
        super().__init__(described["level"])
        #: For a map that a call starts.
        self.described_by_script = described
        self.can_be_made = "console" in described and "pickle" in described
        self._made: logging.Handler | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self._made = self._made or _make(self.described_by_script)
        if self.formatter:
            self._made.formatter = self.formatter
        self._made.handle(record)


def _handlers(described: list[Message], present: list[logging.Handler]) -> Iterator[logging.Handler]:
    """One that an import has made is used again, since its module may hold on to it."""
    unused = list(present)
    for one in described:
        alike = (old for old in unused if name_of(old) == one["name"] and console_of(old) == one.get("console"))
        handler = next(
            (old for old in alike if str(getattr(old, "baseFilename", "")).endswith(one.get("file", ""))), None
        )
        parts = [one, one.get("formatter", {}), *one["filters"]]
        if handler:
            unused.remove(handler)
            yield _configure(handler, one)
        elif "pickle" in one and not any(part.get("needsPackage") for part in parts):
            yield _make(one)
        else:
            yield _Late(one)


def _apply(name: str, described: Message) -> None:
    logger = logging.getLogger(name)
    if kind := _load({"name": "class", "pickle": described["class"]}) if "class" in described else None:
        logger.__class__ = kind
    logger.setLevel(described["level"])
    logger.propagate, logger.disabled = described["propagate"], described["disabled"]
    logger.filters = _filters(described["filters"], logger.filters)
    logger.handlers = list(_handlers(described["handlers"], logger.handlers))


class Logs:
    def __init__(self, described: Message) -> None:
        self._described = described
        #: By name. A package's logger waits for its package, which may give it a class and handlers.
        self._left: dict[str, Message] = dict(described["loggers"])
        self._applied: list[logging.Logger] = []

    def apply_due(self) -> None:
        if "" in self._left:
            for level, name in self._described["levels"]:
                logging.addLevelName(level, name)
            logging.disable(self._described["disable"])
            logging.captureWarnings(self._described["capturesWarnings"])
        for name, one in list(self._left.items()):
            is_due = "package" not in one or is_imported(one["package"])
            if is_due and self._left.pop(name, None) is not None:
                self._try(name, one)

    def _try(self, name: str, described: Message) -> None:
        try:
            _apply(name, described)
        except Exception as error:
            _debug("cannot set the logger %s up: %s", name, error)
            tell_of_lost_logger(name)
        self._applied.append(logging.getLogger(name))

    @contextmanager
    def _muted(self) -> Iterator[None]:
        """For this thread alone, once a call may have started others."""
        thread, threshold = threading.get_ident(), logging.root.manager.disable
        handlers = {handler for logger in self._applied for handler in logger.handlers}

        def is_of_other_thread(_: logging.LogRecord) -> bool:
            return threading.get_ident() != thread

        for handler in handlers:
            handler.addFilter(is_of_other_thread)
        if not self._applied:
            logging.disable(sys.maxsize)
        try:
            yield
        finally:
            for handler in handlers:
                handler.removeFilter(is_of_other_thread)
            logging.disable(threshold)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """What a module logs as it is imported, the script has shown, and the handlers that it adds, the script has."""
        before = [(one, one.level, one.propagate, list(one.handlers), list(one.filters)) for one in self._applied]
        disabled = {logger for logger in all_loggers() if logger.disabled}
        try:
            with self._muted():
                yield
        finally:
            for logger, level, propagate, handlers, filters in before:
                logger.level, logger.propagate, logger.handlers, logger.filters = level, propagate, handlers, filters
            # `dictConfig` disables the loggers that happen to exist, which here are others than in the script.
            for logger in all_loggers():
                logger.disabled = logger in disabled
