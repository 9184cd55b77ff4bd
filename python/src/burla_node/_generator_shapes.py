"""Tells a generator of random numbers by its shape, and a package's global one from any other."""

from __future__ import annotations

import importlib
import sys
from typing import Any
from weakref import WeakKeyDictionary

from ._setup.origins import origin_of

#: A class that has all the attributes of one of these rows is a generator.
_SHAPES = (
    ("getstate", "setstate", "seed"),
    ("get_state", "set_state", "seed"),
    ("bit_generator", "random"),
    ("random_raw", "state"),
    ("generate_state", "spawn"),
)

_is_generator: WeakKeyDictionary[type, bool] = WeakKeyDictionary()


def is_generator_class(kind: type) -> bool:
    # A metaclass may make its classes unhashable.
    if type(kind).__hash__ is None:
        return False
    known = _is_generator.get(kind)
    if known is None:
        names = {name for base in kind.__mro__ for name in vars(base)}
        known = _is_generator[kind] = any(names.issuperset(shape) for shape in _SHAPES)
    return known


def _global_generator(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def reduce_global_generator(value: object) -> Any:
    """As `reducer_override`. A package's global generator, which `random.gauss` is a method of, is the reader's own."""
    kind = type(value)
    if not is_generator_class(kind):
        return NotImplemented
    if kind is getattr(sys.modules.get("random"), "SystemRandom", None):
        # It has no state, and refuses to be pickled.
        return kind, ()
    if origin_of(kind.__module__) not in ("standard", "installed"):
        return NotImplemented
    for name, held in list(vars(sys.modules[kind.__module__]).items()):
        if held is value:
            return _global_generator, (kind.__module__, name)
    return NotImplemented
