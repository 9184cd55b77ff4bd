"""Explains the TypeError of a tuple that does not fit the function's arguments."""

from __future__ import annotations

import functools
import inspect
import re
import traceback
from typing import Any

from .._debug import debug_for

_debug = debug_for("worker")

#: How Python and its extensions say that a call has too many arguments, or too few.
_WRONG_COUNT = re.compile(r"\b(takes|expected|missing|requires|needs|must have|multiple values for)\b.*\bargument")
_MAX_WRAPPERS = 20


def _binds(function: Any, arguments: tuple[Any, ...], *, follow_wrapped: bool) -> bool | None:
    """None if the function does not say what it takes, as with many built-ins."""
    try:
        signature = inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError) as error:
        _debug("cannot read the function's signature: %s", error)
        return None
    try:
        signature.bind(*arguments)
    except TypeError:
        return False
    return True


def _decorators_code(function: Any) -> list[object]:
    """The code that a call passes through on its way to the function that the user wrote."""
    found: list[object] = []
    for _ in range(_MAX_WRAPPERS):
        if isinstance(function, functools.partial):
            function = function.func
        elif hasattr(function, "__wrapped__"):
            runs = function if hasattr(function, "__code__") else type(function).__call__
            found.append(getattr(runs, "__code__", None))
            function = function.__wrapped__
        else:
            break
    return found


def _is_misfit(error: TypeError, function: Any, arguments: tuple[Any, ...]) -> bool:
    message = str(error)
    is_about_count = _WRONG_COUNT.search(message) is not None and "required keyword-only" not in message
    if not is_about_count:
        return False
    binds = _binds(function, arguments, follow_wrapped=False)
    if binds is False:
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    entered = [frame.f_code for frame in frames if frame.f_globals.get("__package__") != __package__]
    if not entered:
        return binds is None
    decorators = _decorators_code(function)
    is_in_decorator = all(code in decorators for code in entered)
    return is_in_decorator and _binds(function, arguments, follow_wrapped=True) is False


def explain_unpacking(error: TypeError, function: Any, arguments: tuple[Any, ...], input_index: int | None) -> None:
    """Adds to the error's message, unless it comes from inside the function."""
    if type(error) is not TypeError or not _is_misfit(error, function, arguments):
        return
    kind = "a tuple" if type(arguments) is tuple else f"a tuple (of the class {type(arguments).__name__})"
    count = {0: "no arguments", 1: "1 argument"}.get(len(arguments), f"{len(arguments)} arguments")
    error.args = (
        f"{error}\nInput {input_index} is {kind}, and a tuple is unpacked: the function was called with {count}. "
        "To pass each input whole, put it in a tuple of one: [(x,) for x in inputs].",
    )
