"""The places where a module keeps state, and the ways into the values that are there."""

from __future__ import annotations

import copyreg
import functools
import itertools
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from .._declared import Declared
from .._own_modules import is_own_file, namespace_of

#: A global's name, and then those of the attributes that lead through the module's classes and functions.
Slot = tuple[str, ...]
#: One step into a value: whether it is by attribute, and the name, key or index.
Step = tuple[bool, Any]

MISSING: Any = object()
CachedFunction: Any = type(functools.lru_cache(len))
_DISPATCHING_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]
SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes})
_DEFINITIONS = (
    *(FunctionType, type, ModuleType, CachedFunction, property, classmethod, staticmethod, functools.cached_property),
    *(GetSetDescriptorType, MemberDescriptorType, Declared),
)
_DEFAULTS = ("__defaults__", "__kwdefaults__")
#: Before the name of a variable that a function captures.
_CELL = "<cell>"
#: A value with more parts is data, in which nobody keeps an alias or a path.
_MAX_WALKED = 1000


def is_definition(value: object) -> bool:
    return issubclass(type(value), _DEFINITIONS)


def is_dispatcher(value: object) -> bool:
    return type(value) is FunctionType and value.__code__ is _DISPATCHING_CODE


def is_absolute_path(value: Any) -> bool:
    return value.startswith("/") if type(value) is str else issubclass(type(value), PurePath) and value.is_absolute()


@functools.lru_cache(maxsize=1024)
def _is_users(module: object, file: str) -> bool:
    return is_own_file(str(module), file)


def _is_special(name: object) -> bool:
    return not isinstance(name, str) or (name.startswith("__") and name.endswith("__"))


def is_captured(slot: Slot) -> bool:
    return slot[-1].startswith(_CELL)


def name_in_code(slot: Slot) -> str:
    """What code that uses the slot must mention. For a function's defaults and variables, that is the function."""
    is_functions = len(slot) > 1 and (is_captured(slot) or slot[-1] in (*_DEFAULTS, "registry"))
    return slot[-2] if is_functions else slot[-1]


def _of_function(function: FunctionType) -> dict[str, Any]:
    found = {name: value for name, value in vars(function).items() if not _is_special(name)}
    found.update({name: value for name in _DEFAULTS if (value := getattr(function, name))})
    # An installed decorator keeps its own caches and locks in the variables that its wrapper captures.
    is_users = function.__closure__ and _is_users(function.__globals__.get("__name__"), function.__code__.co_filename)
    for name, cell in zip(function.__code__.co_freevars, (function.__closure__ or ()) if is_users else ()):
        # An empty cell has no state.
        with suppress(ValueError):
            if not _is_special(name) and not is_definition(cell.cell_contents):
                found[_CELL + name] = cell.cell_contents
    return found


def _of_class(kind: type) -> dict[str, Any]:
    """What Python and metaclasses keep for themselves is left out."""
    is_enum = issubclass(kind, Enum)
    return {
        name: value
        for name, value in vars(kind).items()
        if type(value) is FunctionType or not (is_enum or _is_special(name) or name == "_abc_impl")
    }


def slots_of(module: ModuleType) -> dict[Slot, Any]:
    """A class or function comes before the slots in it."""
    namespace = namespace_of(module)
    name = namespace.get("__name__")
    unread: list[tuple[Slot, Any]] = [((key,), value) for key, value in namespace.copy().items()]
    unread = [(slot, value) for slot, value in unread if not _is_special(slot[0]) or slot[0] == "__version__"]
    entered = set()
    for slot, value in unread:
        if type(value) is FunctionType and (value.__module__ == name or len(slot) == 1):
            is_defined_here = value.__module__ == name or "<locals>" in value.__qualname__
            inner = _of_function(value) if is_defined_here else {}
        elif issubclass(type(value), type) and vars(value).get("__module__") == name:
            inner = _of_class(value)
        else:
            continue
        if inner and id(value) not in entered:
            entered.add(id(value))
            unread += [((*slot, key), part) for key, part in inner.items()]
    return dict(unread)


def read_slot(module: ModuleType, slot: Slot) -> Any:
    """MISSING if there is none."""
    value = namespace_of(module).get(slot[0], MISSING)
    for name in slot[1:]:
        inner = _of_function(value) if type(value) is FunctionType else getattr(value, "__dict__", {})
        value = inner.get(name, MISSING)
    return value


def write_slot(module: ModuleType, slot: Slot, value: Any) -> None:
    """MISSING deletes it."""
    if read_slot(module, slot) is value:
        return
    holder = read_slot(module, slot[:-1]) if len(slot) > 1 else module
    name = slot[-1]
    if name == "registry" and is_dispatcher(holder):
        for kind, function in value.items():
            holder.register(kind, function)
        return
    if is_captured(slot):
        cell = holder.__closure__[holder.__code__.co_freevars.index(name[len(_CELL) :])]
        holder, name = cell, "cell_contents"
    if value is MISSING:
        delattr(holder, name)
    else:
        setattr(holder, name, value)


def attributes_of(value: object) -> dict[str, Any]:
    """Runs none of the user's properties."""
    kind = type(value)
    found = {}
    # Many objects have no `__dict__`, and a slot may be empty.
    with suppress(AttributeError, TypeError):
        found.update(object.__getattribute__(value, "__dict__"))
    for name in copyreg._slotnames(kind) if hasattr(kind, "__slots__") else ():  # type: ignore[attr-defined]
        with suppress(AttributeError):
            found[name] = object.__getattribute__(value, name)
    return found


def _parts_of(value: Any) -> Iterator[tuple[Step, Any]]:
    kind = type(value)
    if issubclass(kind, dict):
        # In one step, since another thread may be filling it.
        entries = list(itertools.islice(dict.items(value), _MAX_WALKED))
        yield from (((False, key), part) for key, part in entries if type(key) in SCALARS)
    elif kind is list or kind is tuple:
        yield from (((False, index), part) for index, part in enumerate(value))
    if kind.__module__ != "builtins" and not issubclass(kind, (PurePath, Enum)):
        yield from (((True, name), part) for name, part in attributes_of(value).items())


def walk(value: object) -> list[tuple[tuple[Step, ...], Any]]:
    """The value and its nearest parts, each with the steps that lead to it."""
    found: list[tuple[tuple[Step, ...], Any]] = [((), value)]
    entered = set()
    for steps, one in found:
        if type(one) in SCALARS or is_definition(one) or id(one) in entered:
            continue
        entered.add(id(one))
        parts = itertools.islice(_parts_of(one), max(0, _MAX_WALKED - len(found)))
        found += [((*steps, step), part) for step, part in parts]
    return found


def follow(value: Any, steps: tuple[Step, ...]) -> Any:
    for is_attribute, key in steps:
        value = attributes_of(value)[key] if is_attribute else value[key]
    return value
