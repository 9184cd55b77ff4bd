"""The script's warning filters."""

from __future__ import annotations

import builtins
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _ByName(type):
    """Stands for a category whose package this worker may never import."""

    def __subclasscheck__(cls, category: type) -> bool:
        name = (cls.__module__, cls.__qualname__)
        return any((base.__module__, base.__qualname__) == name for base in category.__mro__)


def _category(module: str, name: str) -> Any:
    if module == "builtins" and hasattr(builtins, name):
        return getattr(builtins, name)
    return _ByName(name.rpartition(".")[2], (Warning,), {"__module__": module, "__qualname__": name})


def _matcher(described: Any) -> Any:
    return re.compile(*described) if isinstance(described, list) else described


def _current() -> Any:
    return warnings._get_filters() if hasattr(warnings, "_get_filters") else warnings.filters


def _replace(filters: list[Any]) -> None:
    # This also makes Python forget what it has decided under the old ones.
    warnings.resetwarnings()
    _current().extend(filters)


def set_filters(described: list[list[Any]]) -> None:
    _replace(
        [
            (action, _matcher(message), _category(home, category), _matcher(module), line)
            for action, message, home, category, module, line in described
        ]
    )


@contextmanager
def without_warnings() -> Iterator[None]:
    """The script has shown them, and has the filters that were added meanwhile in their right place."""
    before = list(_current())
    warnings.simplefilter("ignore")
    try:
        yield
    finally:
        _replace(before)
