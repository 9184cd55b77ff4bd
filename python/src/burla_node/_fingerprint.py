"""Stands for all that a function's results depend on, and is the same in every run of an unchanged script."""

from __future__ import annotations

import hashlib
import importlib.metadata
import importlib.util
import pickle
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ._changes import pickles_of_steps, places_of
from ._debug import debug_for
from ._own.slots import MISSING, is_definition
from ._setup.origins import origin_of, origin_of_file
from ._setup.step import Step
from ._values import Pickler

_debug = debug_for("client")

#: What Python keeps in a class for itself, or fills in later.
_NOT_OF_A_CLASS = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__doc__", "_abc_impl"}
_ID = re.compile(r"\d{7,20}")
_MAX_LABEL_CHARS = 500


class _Hashing(Pickler):
    """Its pickle is never loaded. It leaves out what differs between runs: ids, line numbers, and the order of sets."""

    def __init__(self, by_value: set[int], seen: dict[int, int]) -> None:
        super().__init__(self._take_buffer)
        self._by_value, self._seen = by_value, seen
        self._hash = hashlib.sha256()
        self._strings: dict[str, str] = {}

    def _take_buffer(self, buffer: pickle.PickleBuffer) -> None:
        self._hash.update(buffer.raw())

    def persistent_id(self, obj: Any) -> Any:
        kind = type(obj)
        # A pickle shows which equal values are one object, and that differs between runs.
        if kind is str:
            text = _ID.sub(self._without_id, obj) if len(obj) < _MAX_LABEL_CHARS else obj
            return self._strings.setdefault(text, text)
        if kind is tuple:
            return [len(obj), *obj]
        if kind is bytes:
            return hashlib.sha256(obj).digest()
        if kind in (set, frozenset):
            return "set", sorted(_Hashing(self._by_value, dict(self._seen)).digest(one) for one in obj)
        if kind is CodeType:
            counts = (obj.co_argcount, obj.co_posonlyargcount, obj.co_kwonlyargcount, obj.co_flags)
            names = (obj.co_name, obj.co_names, obj.co_varnames, obj.co_freevars)
            return obj.co_code, getattr(obj, "co_exceptiontable", b""), obj.co_consts, counts, names
        if id(obj) not in self._by_value or not (kind is FunctionType or isinstance(obj, type)):
            return None
        if id(obj) in self._seen:
            return "seen", self._seen[id(obj)]
        self._seen[id(obj)] = len(self._seen)
        if isinstance(obj, type):
            members = [(name, one) for name, one in vars(obj).items() if name not in _NOT_OF_A_CLASS]
            return obj.__qualname__, type(obj), obj.__bases__, members
        variables = [
            (name, value)
            for name, read in sorted(places_of(obj), key=lambda one: one.name)
            if (value := read()) is not MISSING
        ]
        return obj.__code__, obj.__defaults__, obj.__kwdefaults__, vars(obj), variables

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ModuleType):
            return str, (obj.__name__,)
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented or is_definition(obj) or type(obj) in self.dispatch_table:
            return reduced
        try:
            return obj.__reduce_ex__(5)
        except Exception as error:
            # A module's lock or connection, of which each worker makes its own.
            _debug("a %s counts for a checkpoint only by its class: %s", type(obj).__name__, error)
            return str, (type(obj).__qualname__,)

    def _without_id(self, number: re.Match[str]) -> str:
        """Libraries that build on a class may label their parts with its id."""
        return "" if int(number[0]) in self._by_value else number[0]

    def digest(self, value: object) -> str:
        self._hash.update(self.to_pickle(value))
        return self._hash.hexdigest()


def _versions_of(packages: Iterable[str]) -> Iterator[tuple[str, str]]:
    by_module: Any = None
    for package in packages:
        found = list(importlib.metadata.distributions(name=package))
        if not found and hasattr(importlib.metadata, "packages_distributions"):
            # It reads the list of every installed file, so only a package that is named otherwise is worth that.
            by_module = by_module or importlib.metadata.packages_distributions()
            found = [importlib.metadata.distribution(name) for name in sorted(by_module.get(package, ()))]
        yield from ((package, one.version) for one in found)


def _sources_of(package: str) -> list[bytes]:
    """For a module of the user's that only the function imports."""
    spec = importlib.util.find_spec(package)
    folders = spec.submodule_search_locations if spec else None
    files = [file for folder in folders or () for file in sorted(Path(folder).rglob("*.py"))]
    files += [Path(spec.origin)] if spec and spec.origin and not folders else []
    return [file.read_bytes() for file in files]


def _origin_of_unimported(package: str) -> str:
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError) as error:
        _debug("cannot find the module %s: %s", package, error)
        return "standard"
    places = [*filter(None, [spec.origin]), *(spec.submodule_search_locations or ())] if spec else []
    return origin_of_file(places[0]) if places and Path(places[0]).exists() else "standard"


def fingerprint_of(values: object, by_value: Iterable[object], packages: set[str]) -> str:
    """`by_value` are the functions and classes that count by their content, and `packages` the top modules in use."""
    named = sorted(packages - {"", "__main__", "burla_node"})
    origins = {name: origin_of(name) if name in sys.modules else _origin_of_unimported(name) for name in named}
    versions = list(_versions_of(name for name in named if origins[name] == "installed"))
    lazy = [_sources_of(name) for name in named if origins[name] == "own" and name not in sys.modules]
    return _Hashing(set(map(id, by_value)), {}).digest((sys.version_info[:2], values, versions, lazy))


def with_set_up(fingerprint: str, steps: list[Step], packages: set[str]) -> str:
    """Adds the script's set-up of those packages to a fingerprint."""
    return hashlib.sha256(b"".join([fingerprint.encode(), *pickles_of_steps(steps, packages)])).hexdigest()
