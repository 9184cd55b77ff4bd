"""Gives the script's functions and classes their place in a worker's `__main__`, as their pickles are loaded."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any

from ._wrappers import found_by_name


class Arrivals:
    """What has come to this process by value."""

    #: Only a worker's `__main__` is ours to change.
    is_worker = False

    def __init__(self) -> None:
        #: Several pickles of a job's code may hold one function or class. By the id that it has in the script.
        self.made: dict[int, Any] = {}
        #: By the id of each of those here, whether it has its state.
        self.is_filled: dict[int, bool] = {}
        #: By name, the definitions that inputs have brought and the job's code has not.
        self.late: dict[str, Any] = {}


arrivals = Arrivals()


def globals_of(module: str) -> dict[str, Any]:
    return vars(sys.modules.get(module) or importlib.import_module(module))


def make_once(key: int, make: Callable[..., Any], *arguments: Any) -> Any:
    if key not in arrivals.made:
        arrivals.made[key] = make(*arguments)
        arrivals.is_filled[id(arrivals.made[key])] = False
    return arrivals.made[key]


def fill(definition: Any, whole: tuple[Callable[[Any, Any], object], Any, str, dict[str, Any], str]) -> None:
    """`role` is "code" or "input" for one that the script has by its name, and else empty."""
    set_state, state, qualname, shared_globals, role = whole
    if isinstance(definition, type) and found_by_name(definition) is definition:
        # Cloudpickle has found the class that is here already, whose methods must keep their globals.
        return
    if arrivals.is_filled.get(id(definition)):
        return
    if id(definition) in arrivals.is_filled:
        arrivals.is_filled[id(definition)] = True
    set_state(definition, state)
    definition.__qualname__ = qualname
    for name, value in shared_globals.items():
        definition.__globals__.setdefault(name, value)
    if not role or not arrivals.is_worker or "." in qualname:
        return
    main = globals_of("__main__")
    if role == "code":
        main.setdefault(qualname, definition)
    elif qualname not in main or qualname in arrivals.late:
        main[qualname] = arrivals.late[qualname] = definition
