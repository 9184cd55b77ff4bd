"""Lays a copy of the script's value over the one that the import has made on a worker."""

from __future__ import annotations

import os
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

from .digests import digest_of
from .records import records
from .slots import MISSING, SCALARS, attributes_of, is_absolute_path, is_definition, walk

CONTAINERS = (dict, list, set, deque)
#: A longer container is data, and is taken whole.
_MAX_MERGED_ITEMS = 10_000


def name_of_type(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


class Kept:
    """Stands for a part that cannot be copied, so the worker keeps its own."""

    def __init__(self, kind: str) -> None:
        self.kind = kind


def refill(container: Any, items: Any) -> None:
    """Past the methods of a user's subclass, which may refuse or count changes."""
    base: Any = next(one for one in (OrderedDict, *CONTAINERS) if isinstance(container, one))
    base.clear(container)
    if isinstance(container, dict):
        for key, value in items.items():
            base.__setitem__(container, key, value)
    else:
        (base.update if base is set else base.extend)(container, items)


def _set_attributes(target: object, wanted: dict[str, Any], dropped: list[str]) -> None:
    namespace = getattr(target, "__dict__", {})
    for name in dropped:
        object.__delattr__(target, name)
    for name, value in wanted.items():
        if name in namespace or not hasattr(type(target), name):
            namespace[name] = value
        else:
            object.__setattr__(target, name, value)


def _has_default(kind: type, method: str) -> bool:
    return getattr(kind, method, None) is getattr(object, method, None)


def _is_its_parts(kind: type) -> bool:
    """Whether an object of that kind has no state besides its items and attributes."""
    if issubclass(kind, (*CONTAINERS, SimpleNamespace)):
        return True
    is_built_in = kind.__module__ == "builtins" and kind is not object
    if is_built_in or issubclass(kind, (*SCALARS, tuple, frozenset)) or hasattr(kind, "__getnewargs__"):
        return False
    is_plain = _has_default(kind, "__reduce_ex__") and _has_default(kind, "__reduce__")
    has_plain_state = _has_default(kind, "__getstate__") and _has_default(kind, "__setstate__")
    return is_plain and (has_plain_state or kind.__module__ in records)


class Merge:
    """For one slot. Objects are changed in place where they can be, since others may hold them."""

    def __init__(
        self, is_changed: bool, local_paths: Collection[str], may_change: Callable[[object], bool], final: set[int]
    ) -> None:
        """`local_paths` are those for which the worker's own stand, and `final` the ids of parts that are no copies."""
        self._is_changed = is_changed
        self._local_paths = local_paths
        self._may_change = may_change
        self._final = final
        #: By the id of a part of the copy, that part and what stands for it.
        self.placed: dict[int, tuple[object, object]] = {}
        self._paths_here: dict[str, Any] = {}
        #: None is made until it is clear that all can be.
        self._edits: list[Callable[[], None]] = []

    def run(self, here: object, copy: object, kept: list[Kept]) -> object:
        """Returns the value for the slot. `kept` are those in the copy."""
        if self._local_paths:
            self._paths_here = {os.path.basename(part): part for _, part in walk(here) if is_absolute_path(part)}
        merged = self._merge(here, copy)
        for one in kept:
            if id(one) not in self.placed:
                raise ValueError(f"it holds a {one.kind}, which cannot be pickled")
        for edit in self._edits:
            edit()
        return merged

    def _merge(self, here: Any, copy: Any) -> Any:
        kind = type(copy)
        if here is copy or id(copy) in self._final:
            return copy
        if id(copy) in self.placed:
            return self.placed[id(copy)][1]
        if is_absolute_path(copy):
            return self._path(here, copy)
        if kind is str and type(here) is str and copy in self._local_paths:
            return here
        if kind in SCALARS:
            return copy
        if kind is Kept:
            return self._place(copy, here) if name_of_type(here) == copy.kind else copy
        if is_definition(copy):
            return here if self._is_same_definition(here, copy) else copy
        if type(here) is not kind:
            is_of_twin_class = not self._is_changed and name_of_type(here) == name_of_type(copy)
            if is_of_twin_class:
                return here
            here = MISSING
        if kind is tuple or (isinstance(copy, tuple) and hasattr(kind, "_make")):
            return self._tuple(here, copy)
        if _is_its_parts(kind):
            return self._parts(here, copy)
        is_equal = here is not MISSING and digest_of(here).content == digest_of(copy).content
        return self._place(copy, here if is_equal else copy)

    def _place(self, copy: object, merged: object) -> object:
        self.placed[id(copy)] = (copy, merged)
        return merged

    def _path(self, here: Any, copy: Any) -> Any:
        if str(copy) not in self._local_paths:
            return copy
        name = os.path.basename(copy)
        is_counterpart = is_absolute_path(here) and os.path.basename(here) == name
        # The script may have moved it within a list.
        found = here if is_counterpart or not self._is_changed else self._paths_here.get(name, here)
        return type(copy)(found) if is_absolute_path(found) else copy

    def _is_same_definition(self, here: Any, copy: Any) -> bool:
        if type(here) is FunctionType and type(copy) is FunctionType:
            has_state = bool(copy.__closure__ or copy.__defaults__ or copy.__kwdefaults__)
            return here.__code__ == copy.__code__ and not (has_state and self._is_changed)
        is_twin = type(here) is type(copy) and getattr(here, "__name__", None) == getattr(copy, "__name__", None)
        return is_twin and not self._is_changed

    def _items(self, here: Any, copy: Any) -> list[Any]:
        if len(copy) > _MAX_MERGED_ITEMS:
            return list(copy)
        others = [*(() if here is MISSING else here), *[MISSING] * len(copy)]
        return [self._merge(other, item) for other, item in zip(others, copy)]

    def _entries(self, here: dict[Any, Any], copy: dict[Any, Any]) -> dict[Any, Any]:
        if len(copy) > _MAX_MERGED_ITEMS:
            return dict(copy)
        return {key: self._merge(dict.get(here, key, MISSING), value) for key, value in copy.items()}

    def _tuple(self, here: Any, copy: Any) -> Any:
        items = self._items(here, copy)
        return self._place(copy, tuple(items) if type(copy) is tuple else type(copy)._make(items))

    def _parts(self, here: Any, copy: Any) -> Any:
        target: Any = self._place(copy, here if here is not MISSING and self._may_change(here) else copy)
        if isinstance(copy, dict):
            self._edits.append(partial(refill, target, self._entries({} if here is MISSING else here, copy)))
        elif isinstance(copy, (list, deque)):
            self._edits.append(partial(refill, target, self._items(here, copy)))
        elif isinstance(copy, set):
            self._edits.append(partial(refill, target, set(copy)))
        if isinstance(copy, defaultdict):
            self._edits.append(partial(setattr, target, "default_factory", copy.default_factory))
        wanted = self._entries(attributes_of(here), attributes_of(copy))
        # What `__getstate__` leaves out, such as a connection, the script has not deleted.
        is_whole = _has_default(type(copy), "__getstate__")
        dropped = [name for name in attributes_of(target) if name not in wanted and is_whole]
        self._edits.append(partial(_set_attributes, target, wanted, dropped))
        return target
