"""Finds out from its code whether a function may change a package's settings, which no footprint shows."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, MutableMapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ..._own_modules import namespace_of
from ..._setup.names import names_setter
from ..._setup.origins import origin_of


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _is_packages(value: object) -> bool:
    return origin_of(getattr(value, "__module__", None)) == "installed"


def _setter_in(code: CodeType, values: Iterable[object]) -> str | None:
    """`values` are what its variables hold."""
    names = {name for one in _codes_in(code) for name in one.co_names}
    modules = [one for one in [*values, *map(sys.modules.get, names)] if isinstance(one, ModuleType)]
    for value in values:
        if type(value) is FunctionType and _is_packages(value) and names_setter(value.__name__):
            return value.__name__
    seen = set(modules)
    for module in modules:
        namespace = namespace_of(module)
        origin = origin_of(namespace.get("__name__"))
        for name in names & namespace.keys() if origin != "own" else ():
            member = namespace[name]
            if isinstance(member, ModuleType):
                modules += [] if member in seen else [member]
                seen.add(member)
            elif names_setter(name) or (origin == "installed" and issubclass(type(member), MutableMapping)):
                return name
    return None


def _held_by(function: FunctionType) -> Iterator[object]:
    yield from (function.__globals__.get(name) for one in _codes_in(function.__code__) for name in one.co_names)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            # The variable has no value.
            continue


def setter_named_by(definitions: Iterable[Any], modules: Iterable[tuple[CodeType, ModuleType]]) -> str | None:
    """`definitions` have come by value, and `modules` are the user's own, with their code."""
    sources = [(one.__code__, list(_held_by(one))) for one in definitions if type(one) is FunctionType]
    sources += [(code, list(namespace_of(module).values())) for code, module in modules]
    return next(filter(None, (_setter_in(code, values) for code, values in sources)), None)
