"""Pickles by value what the decorators of `functools` make. Caches start empty."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

from ._own.slots import CachedFunction, is_dispatcher

#: Each wrapper makes these for itself.
_MACHINERY = {"cache_parameters", "register", "dispatch", "registry", "_clear_cache"}


def found_by_name(value: Any) -> object:
    """What pickle would load for that function or class."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    first, *rest = str(getattr(value, "__qualname__", "")).split(".")
    # A worker's `__main__` would load a spare of that name.
    found = vars(module).get(first) if module and module.__name__ == "__main__" else getattr(module, first, None)
    for name in rest:
        found = getattr(found, name, None)
    return found


def is_named_in_script(definition: object) -> bool:
    return getattr(definition, "__module__", None) == "__main__" and found_by_name(definition) is definition


def is_wrapper(value: object) -> bool:
    return type(value) is CachedFunction or is_dispatcher(value)


def _cached(function: Callable[..., Any], maxsize: int | None, typed: bool) -> Any:
    return functools.lru_cache(maxsize, typed)(function)


def _fill(wrapper: Any, state: tuple[dict[str, Any], dict[type, Any]]) -> None:
    attributes, registry = state
    for name, value in attributes.items():
        setattr(wrapper, name, value)
    for kind, function in registry.items():
        wrapper.register(kind, function)


def reduce_wrapper(wrapper: Any) -> Any:
    """A recursive function leads back to its wrapper, for which pickle then keeps the one that it made first."""
    attributes = {name: value for name, value in vars(wrapper).items() if name not in _MACHINERY}
    attributes.update(
        {name: getattr(wrapper, name) for name in ("__module__", "__qualname__") if hasattr(wrapper, name)}
    )
    if type(wrapper) is CachedFunction:
        options = wrapper.cache_parameters()
        made: Any = (_cached, (wrapper.__wrapped__, options["maxsize"], options["typed"]))
        return (*made, (attributes, {}), None, None, _fill)
    return functools.singledispatch, (wrapper.__wrapped__,), (attributes, dict(wrapper.registry)), None, None, _fill


def reduce_descriptor(value: Any) -> Any:
    """As `reducer_override`. These hold a lock or weak references in some versions of Python."""
    if type(value) is functools.cached_property:
        return functools.cached_property, (value.func,), {"attrname": value.attrname}
    if type(value) is functools.singledispatchmethod:
        return functools.singledispatchmethod, (value.func,), {"dispatcher": value.dispatcher}
    return NotImplemented
