"""Which of the user's modules a function can reach. The others stay on this machine."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import cloudpickle

from .._debug import debug_for
from .._own_modules import namespace_of, own_modules
from .imported_code import ImportedCode, imported_code
from .notices import tell_of_edit
from .reading import mentions_of
from .records import Record, records, waiting
from .slots import Slot, slots_of
from .watch import record_unwatched

_debug = debug_for("client")

#: Code with one of these may import any module.
_IMPORTERS = {"import_module", "__import__"}


class Reached(NamedTuple):
    record: Record
    values: dict[Slot, Any]
    #: None for a namespace package.
    imported: ImportedCode | None


def _with_parents(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:count]) for count in range(1, len(parts) + 1)]


class Reach:
    def __init__(self) -> None:
        self.modules: dict[str, Reached] = {}
        #: Of all code that is reached.
        self.words: set[str] = set()
        self.imports: set[str] = set()
        #: In the order in which their imports ended.
        self.own: list[str] = []
        #: Such as compiled ones, which workers import as files.
        self._without_code: set[str] = set()
        self._list_own()

    def _list_own(self) -> None:
        by_value = cloudpickle.list_registry_pickle_by_value()
        modules = {
            name: module
            for name, module in own_modules().items()
            if namespace_of(module).get("__name__") == name and by_value.isdisjoint(_with_parents(name))
        }
        record_unwatched(modules)
        self.own = list(modules)

    def extend(self, imports: Iterable[str], words: Iterable[str]) -> bool:
        """Returns whether that has led to more modules."""
        count = len(self.modules)
        self.imports.update(parent for name in imports for parent in _with_parents(name))
        self.words.update(words)
        while True:
            self._run_waiting()
            named = [name for name in self.own if name not in self.modules and self._is_named(name)]
            named = [name for name in named if name not in self._without_code]
            if not named:
                return len(self.modules) > count
            for name in named:
                self._add(name)

    def _is_named(self, name: str) -> bool:
        parent, _, last = name.rpartition(".")
        if name in self.imports or not self.words.isdisjoint(_IMPORTERS):
            return True
        return last in self.words and (parent in self.modules or "modules" in self.words)

    def _run_waiting(self) -> None:
        """In a nested map, for the modules that this worker has not needed itself."""
        named = [name for name in sorted(waiting) if self._is_named(name)]
        for name in named:
            try:
                importlib.import_module(name)
            except Exception as error:
                _debug("%s does not go with a nested map, since it cannot be imported: %s", name, error)
                waiting.discard(name)
        if named:
            self._list_own()

    def _add(self, name: str) -> None:
        record = records[name]
        file = namespace_of(record.module).get("__file__")
        values = slots_of(record.module)
        imported = imported_code(record, values) if file and file.endswith(".py") else None
        if file and file.endswith(".py") and not (imported and imported.is_certain):
            tell_of_edit(record)
        if file and not imported:
            self._without_code.add(name)
            return
        self.modules[name] = Reached(record, values, imported)
        self.imports.update(_with_parents(name))
        if imported:
            mentions = mentions_of(imported.code)
            self.words |= mentions.words
            self.imports.update(parent for one in mentions.imports for parent in _with_parents(one))
