"""Objects with no state, such as `MISSING = object()`, which mean something only as the one that a global holds."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from ._own.records import records, waiting
from ._own.slots import attributes_of
from ._own_modules import namespace_of


def _is_sentinel(value: object) -> bool:
    kind = type(value)
    if kind is object:
        return True
    is_users = kind.__module__ == "__main__" or kind.__module__ in records
    if not is_users or any(base.__module__ != kind.__module__ for base in kind.__mro__[:-1]):
        return False
    return kind.__reduce__ is object.__reduce__ and not attributes_of(value)


def _find(kind: type, names: list[tuple[str, str]]) -> object:
    for module, name in names:
        holder = importlib.import_module(module) if module in waiting else sys.modules.get(module)
        value = namespace_of(holder).get(name) if holder else None
        if type(value) is kind and _is_sentinel(value):
            return value
    return object.__new__(kind)


class Sentinels:
    def __init__(self) -> None:
        #: By id, with the globals that hold each.
        self._known: dict[int, tuple[object, list[tuple[str, str]]]] = {}
        #: How many modules there were when those were listed.
        self._module_count = -1

    def reduce(self, value: object) -> Any:
        """As `reducer_override`."""
        if self._module_count != len(records):
            self._list()
        known = self._known.get(id(value))
        return (_find, (type(value), known[1])) if known and _is_sentinel(value) else NotImplemented

    def _list(self) -> None:
        self._known, self._module_count = {}, len(records)
        modules = {"__main__": sys.modules["__main__"], **{name: one.module for name, one in list(records.items())}}
        for module_name, module in modules.items():
            for name, value in namespace_of(module).copy().items():
                if _is_sentinel(value):
                    self._known.setdefault(id(value), (value, []))[1].append((module_name, name))
