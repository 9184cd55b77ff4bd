"""The debug log, which `BURLA_DEBUG=client,worker` or `BURLA_DEBUG=*` turns on, as in src/base/debug.ts."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

_ALL = {"*", "1", "true", "on"}
_NONE = {"0", "false", "off"}


def _wanted() -> set[str]:
    """Read each time, since a notebook may set the variable after the import."""
    return set(os.environ.get("BURLA_DEBUG", "").lower().replace(",", " ").split())


def is_any_area_on() -> bool:
    return bool(_wanted() - _NONE)


def write_to_stderr(line: str) -> None:
    # If stderr is missing, closed or full, there is nowhere to say so.
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()


_write_line: Callable[[str], None] = write_to_stderr


def send_debug_lines_to(sink: Callable[[str], None]) -> None:
    """For a process whose stderr is not the operator's to read."""
    global _write_line
    _write_line = sink


def _describe(value: object, causes_left: int = 3) -> object:
    """An exception is shown without its traceback, but with its causes."""
    if not isinstance(value, BaseException):
        return value
    try:
        text = f"{type(value).__name__}: {value}"
    except Exception:
        # A user's exception may have a `__str__` that fails.
        text = type(value).__name__
    shows_cause = value.__cause__ is not None and causes_left > 0
    return f"{text} ({_describe(value.__cause__, causes_left - 1)})" if shows_cause else text


def debug_for(area: Literal["client", "worker"]) -> Callable[..., None]:
    """The returned function takes a template with `%s`, and its values. Nothing is formatted while the area is off."""

    def debug(template: str, *values: object) -> None:
        if _wanted().isdisjoint({area, *_ALL}):
            return
        text = template % tuple(map(_describe, values))
        one_line = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)
        seconds, milliseconds = divmod(time.time_ns() // 1_000_000, 1000)
        when = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))
        _write_line(f"{when}.{milliseconds:03}Z burla:{area} {os.getpid()} {one_line}")

    return debug
