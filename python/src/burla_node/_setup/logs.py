"""Describes the script's loggers. `_worker/setup/logs.py` makes them again."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from typing import Any

from .._debug import debug_for
from .._notices import notify_once
from .origins import origin_of, top_of
from .step import ToPickle

_debug = debug_for("client")

#: What `logging` itself keeps in a handler.
_STANDARD_FIELDS = {"stream", "lock", "level", "formatter", "filters", "_name", "_closed"}


def name_of(part: object) -> str:
    """By this, a worker knows a handler or filter that the import of a module has already made."""
    named: Any = part if hasattr(part, "__qualname__") else type(part)
    return f"{getattr(named, '__module__', '')}.{named.__qualname__}"


def console_of(handler: logging.Handler) -> str | None:
    """The name of the standard stream that it writes to."""
    if not isinstance(handler, logging.StreamHandler) or isinstance(handler, logging.FileHandler):
        return None
    stream = getattr(handler, "stream", None)
    for name in ("stderr", "stdout"):
        is_named_so = getattr(stream, "name", None) in (name, f"<{name}>")
        if is_named_so or stream is getattr(sys, name) or stream is getattr(sys, f"__{name}__"):
            return name
    return None


def tell_of_lost_logger(name: str) -> None:
    notify_once(
        f"the logger {name or 'root'} is not set up on workers as it is here. Set it up inside the function too."
    )


def _pickle_of(value: object, to_pickle: ToPickle) -> bytes | None:
    try:
        return to_pickle(value)
    except Exception as error:
        _debug("cannot pickle the %s of a logger: %s", name_of(value), error)
        return None


class _Describer:
    """For the loggers of one package, or for those of the script."""

    def __init__(self, package: str | None, to_pickle: ToPickle) -> None:
        self._package, self._to_pickle = package, to_pickle

    def logger(self, logger: logging.Logger) -> dict[str, Any]:
        has_own_class = origin_of(type(logger).__module__) == "own"
        return {
            "package": self._package,
            "class": _pickle_of(type(logger), self._to_pickle) if has_own_class else None,
            "level": int(logger.level),
            "propagate": bool(logger.propagate),
            "disabled": bool(logger.disabled),
            "filters": list(map(self._part, logger.filters)),
            "handlers": list(map(self._handler, logger.handlers)),
        }

    def _part(self, part: object) -> dict[str, Any]:
        name = name_of(part)
        if top_of(name) == self._package:
            return {"name": name, "isPackages": True}
        needs_package = origin_of(top_of(name)) == "installed"
        return {"name": name, "pickle": _pickle_of(part, self._to_pickle), "needsPackage": needs_package}

    def _handler(self, handler: logging.Handler) -> dict[str, Any]:
        if described := getattr(handler, "described_by_script", None):
            return dict(described)
        name, console = name_of(handler), console_of(handler)
        file = getattr(handler, "baseFilename", None)
        described = {
            "name": name,
            "console": console,
            "file": os.path.basename(file) if isinstance(file, str) else None,
            "level": int(handler.level),
            "formatter": self._part(handler.formatter) if handler.formatter else None,
            "filters": list(map(self._part, handler.filters)),
            "isPackages": top_of(name) == self._package,
            "needsPackage": origin_of(top_of(name)) == "installed",
        }
        can_be_made = console is not None or type(handler) is logging.NullHandler
        if can_be_made and not described["isPackages"]:
            fields = {key: value for key, value in vars(handler).items() if key not in _STANDARD_FIELDS}
            described["pickle"] = _pickle_of((type(handler), fields), self._to_pickle)
        return described


def _is_set_up(logger: logging.Logger) -> bool:
    has_parts = bool(logger.level or logger.handlers or logger.filters)
    return has_parts or logger.disabled or not logger.propagate or type(logger) is not logging.Logger


def describe_logging(to_pickle: ToPickle) -> dict[str, Any]:
    loggers = {}
    for name, logger in [("", logging.root), *logging.root.manager.loggerDict.copy().items()]:
        if not isinstance(logger, logging.Logger) or not _is_set_up(logger):
            continue
        package = top_of(name) if origin_of(top_of(name)) == "installed" else None
        try:
            loggers[name] = _Describer(package, to_pickle).logger(logger)
        except Exception as error:
            _debug("cannot describe the logger %s: %s", name, error)
            tell_of_lost_logger(name)
    return {
        "loggers": loggers,
        "disable": logging.root.manager.disable,
        "levels": [[level, str(name)] for level, name in logging._levelToName.items() if type(level) is int],
        "capturesWarnings": getattr(warnings.showwarning, "__module__", None) == "logging",
    }
