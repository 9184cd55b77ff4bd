"""The user's classes and code in values that another script reads. Stored pickles name `own_class` and `own_code`."""

from __future__ import annotations

import importlib
import marshal
import os
import pickle
import sys
import threading
import zlib
from types import CodeType
from typing import Any

import cloudpickle

from ._debug import debug_for
from ._own_modules import is_own_file, namespace_of, own_modules
from ._values import Packer, Pickler

_debug = debug_for("client")

_PYTHON = tuple(sys.version_info[:2])
#: A larger copy of a module's class has that module's data in it, and would go with every value.
_MAX_COPY_BYTES = 256 * 1024

#: The classes that this process lacks, so that all values of one share a copy.
_copies: dict[tuple[Any, ...], type] = {}
_registering = threading.Lock()


def _shape_of(kind: type) -> tuple[str, ...]:
    """Its fields, or if it declares none, its methods. A class of the same name with another shape is another class."""
    fields = getattr(kind, "__dataclass_fields__", None) or getattr(kind, "_fields", None)
    declared = fields or getattr(kind, "__members__", None) or getattr(kind, "__annotations__", None)
    return tuple(declared) if declared else tuple(sorted(name for name in vars(kind) if not name.startswith("_")))


def _found_in(module: str, qualname: str, shape: tuple[str, ...]) -> type | None:
    first, *rest = qualname.split(".")
    found = namespace_of(sys.modules[module]).get(first) if module in sys.modules else None
    for name in rest:
        found = getattr(found, name, None)
    return found if isinstance(found, type) and _shape_of(found) == shape else None


def own_class(modules: tuple[str, ...], qualname: str, shape: tuple[str, ...], python: Any, copy: bytes | None) -> type:
    """The reader's own class, from the first of `modules` that has it. Failing that, a copy of the writer's."""
    for module in modules:
        if found := _found_in(module, qualname, shape):
            return found
    key = (modules, qualname, shape)
    if key in _copies:
        return _copies[key]
    try:
        importlib.import_module(modules[0])
    except ImportError as error:
        _debug("the module of the class %s is not here: %s", qualname, error)
    if found := _found_in(modules[0], qualname, shape):
        return found
    if copy is None or python != _PYTHON:
        raise pickle.UnpicklingError(f"this script has no class {qualname} with {', '.join(shape) or 'no fields'}")
    return _copies.setdefault(key, pickle.loads(zlib.decompress(copy)))


def own_code(name: str, python: tuple[int, int], marshalled: bytes) -> Any:
    """Another version's bytecode would crash the reader."""
    if python != _PYTHON:
        raise pickle.UnpicklingError(
            f"the code of {name} is from Python {python[0]}.{python[1]}, which this one is not"
        )
    return marshal.loads(marshalled)


def _is_users(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    if module is None or "<locals>" in kind.__qualname__:
        return False
    file = namespace_of(module).get("__file__")
    return kind.__module__ == "__main__" or (isinstance(file, str) and is_own_file(kind.__module__, file))


def _copy_of(kind: type) -> bytes | None:
    if kind.__module__ == "__main__":
        return zlib.compress(Pickler().to_pickle(kind))
    with _registering:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [one for name, one in own_modules().items() if name not in already and one.__name__ == name]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            copy = zlib.compress(Pickler().to_pickle(kind))
        except Exception as error:
            _debug("only a reader that has %s can have its instances: %s", kind.__qualname__, error)
            return None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    return copy if len(copy) <= _MAX_COPY_BYTES else None


def _homes_of(kind: type) -> tuple[str, ...]:
    """A file is `__main__` to the one who runs it, and has its own name for the one who imports it."""
    if kind.__module__ != "__main__":
        return kind.__module__, "__main__"
    file = namespace_of(sys.modules["__main__"]).get("__file__")
    return ("__main__", os.path.splitext(os.path.basename(file))[0]) if file else ("__main__",)


class PortablePacker(Packer):
    """For values whose reader does not share a job's code with their writer."""

    def __init__(self) -> None:
        super().__init__({})
        self._reductions: dict[type, Any] = {}

    def reducer_override(self, obj: object) -> Any:
        if type(obj) is CodeType:
            return own_code, (obj.co_name, _PYTHON, marshal.dumps(obj))
        if not isinstance(obj, type):
            return super().reducer_override(obj)
        if obj not in self._reductions:
            self._reductions[obj] = self._reduce_class(obj) if _is_users(obj) else None
        return self._reductions[obj] or super().reducer_override(obj)

    def _reduce_class(self, kind: type) -> Any:
        return own_class, (_homes_of(kind), kind.__qualname__, _shape_of(kind), _PYTHON, _copy_of(kind))
