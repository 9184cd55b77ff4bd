"""One piece of set-up, as it travels. `_worker/setup/steps.py` takes it."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, TypedDict, Union

ToPickle = Callable[[object], bytes]
#: From a top-level module to something in it. A string is an attribute or a submodule, and `(key,)` an item.
Path = tuple[Union[str, tuple[Any]], ...]

#: `restore` is a call of a setter that we know, and `call` one that may do anything.
Action = Literal["import", "assign", "restore", "call", "enter", "tell"]

#: By its module, the functions that read and write the state of a global generator. Each has `seed()` too.
GLOBAL_GENERATORS = {
    "random": ("getstate", "setstate"),
    "numpy.random": ("get_state", "set_state"),
    "torch": ("get_rng_state", "set_rng_state"),
}


class Step(TypedDict, total=False):
    action: Action
    #: It is due once a worker has imported any of these modules, or at once if there are none.
    hosts: list[str]
    #: For notices: the statement and its place.
    about: str
    #: What has to be imported for it.
    module: str
    #: The user's module whose import does the same.
    unless: str
    #: Of its path, arguments and keyword arguments.
    pickle: bytes
    #: For `tell`: why it cannot be repeated.
    problem: str


def follow(path: Path, may_import: bool = True) -> Any:
    top, *rest = path
    assert isinstance(top, str)
    value: Any = importlib.import_module(top) if may_import else sys.modules[top]
    for part in rest:
        if isinstance(part, tuple):
            value = value[part[0]]
        elif may_import and isinstance(value, ModuleType) and not hasattr(value, part):
            value = importlib.import_module(f"{value.__name__}.{part}")
        else:
            value = getattr(value, part)
    return value


def decorate(path: Path, arguments: Any, options: Any, defined: object, is_called: bool) -> None:
    """On a worker."""
    decorator = follow(path)(*arguments, **options) if is_called else follow(path)
    decorator(defined)
