"""Gives each job the loggers as the packages' imports have left them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class _State(NamedTuple):
    kind: type = logging.Logger
    level: int = logging.NOTSET
    propagate: bool = True
    disabled: bool = False
    handlers: tuple[logging.Handler, ...] = ()
    filters: tuple[Any, ...] = ()


def all_loggers() -> list[logging.Logger]:
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(logger for logger in named if isinstance(logger, logging.Logger))]


def _states() -> dict[logging.Logger, _State]:
    return {
        one: _State(type(one), one.level, one.propagate, one.disabled, tuple(one.handlers), tuple(one.filters))
        for one in all_loggers()
    }


#: Any other logger is as new.
_of_packages = _states()


@contextmanager
def keeping_changes(is_lasting: Callable[[], bool]) -> Iterator[None]:
    before = _states()
    yield
    if is_lasting():
        _of_packages.update({one: state for one, state in _states().items() if state != before.get(one)})


def reset_loggers() -> None:
    for logger, state in _states().items():
        wanted = _of_packages.get(logger, _State())
        if state != wanted:
            logger.__class__, logger.level, logger.propagate, logger.disabled = wanted[:4]
            logger.handlers, logger.filters = list(wanted.handlers), list(wanted.filters)
    logging.captureWarnings(False)
    # This also makes the loggers forget which levels they have let through.
    logging.disable(logging.NOTSET)
