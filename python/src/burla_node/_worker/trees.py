"""JSON as the trees of spec/values.md, for callers and readers that are not Python."""

from __future__ import annotations

import dataclasses
import json
import struct
from collections.abc import Mapping
from datetime import date, datetime, time, timezone
from enum import Enum
from os import PathLike
from typing import Any

from .._debug import debug_for
from .cells import BUFFER

_debug = debug_for("worker")

_SEEN, _MINUS_ZERO, _BIGINT, _UTF16, _OBJECT, _ARRAY, _NUMBERS, _DATE = 0, 1, 2, 3, 6, 7, 8, 12
_MAX_EXACT = 2**53
#: Their text is their value. They are known by name, since importing them would slow every worker's start.
_AS_TEXT = {"decimal.Decimal", "uuid.UUID"}


def _number(value: Any) -> Any:
    """JavaScript has one kind of number."""
    is_whole = type(value) is float and value.is_integer() and abs(value) <= _MAX_EXACT
    return int(value) if is_whole else value


def value_of_tree(tree: Any, objects: list[Any] | None = None) -> Any:
    if type(tree) is not list:
        return _number(tree)
    objects = [] if objects is None else objects
    kind, *parts = tree
    if kind == _SEEN:
        return objects[parts[0]]
    if kind in (_MINUS_ZERO, _BIGINT):
        return int(parts[0]) if parts else -0.0
    if kind == _UTF16:
        return parts[0].decode("utf-16-le", "surrogatepass")
    if kind == _OBJECT:
        objects.append(mapping := dict[Any, Any]())
        flat = [value_of_tree(one, objects) for one in parts[0]]
        mapping.update(zip(flat[::2], flat[1::2]))
        return mapping
    if kind == _ARRAY:
        objects.append(items := list[Any]())
        items += [value_of_tree(one, objects) for one in parts[0]]
        return items
    if kind == _NUMBERS:
        objects.append([_number(one) for (one,) in struct.iter_unpack("<d", parts[0])])
    elif kind == _DATE:
        objects.append(datetime.fromtimestamp(parts[0] / 1000, timezone.utc))
    elif kind == BUFFER:
        objects.append(parts[0])
    else:
        raise TypeError("it is a JavaScript value that Python has nothing for. Send plain data")
    return objects[-1]


def _plainer(value: Any) -> Any:
    """What web frameworks make of the values that `json` refuses."""
    kind = type(value)
    if isinstance(value, Enum):
        return value.value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, (date, time)):
        return value.isoformat()
    if isinstance(value, PathLike) or f"{kind.__module__}.{kind.__name__}" in _AS_TEXT:
        return str(value)
    for converter in ("tolist", "model_dump"):
        if hasattr(kind, converter):
            return getattr(value, converter)()
    raise TypeError(f"a {kind.__name__} is no JSON. Return numbers, strings, lists, dicts or dataclasses")


def _key_of(key: Any) -> str:
    if isinstance(key, str) and not isinstance(key, Enum):
        return str(key)
    if key is None or isinstance(key, bool):
        return {None: "null", True: "true", False: "false"}[key]
    return str(key) if type(key) in (int, float) else _key_of(_plainer(key))


def json_of(value: Any) -> str | None:
    """None if it has no such form."""
    try:
        return json.dumps(value, default=_plainer, allow_nan=False)
    except Exception as error:
        _debug("a %s is kept only as a pickle: %s", type(value).__name__, error)
        return None


def tree_of(value: Any) -> Any:
    if value is None or type(value) is bool:
        return value
    if isinstance(value, Enum):
        return tree_of(value.value)
    if isinstance(value, int):
        return int(value) if abs(value) <= _MAX_EXACT else [_BIGINT, str(value)]
    if isinstance(value, (float, str)):
        return float(value) if isinstance(value, float) else str(value)
    if isinstance(value, (bytes, bytearray)):
        return [BUFFER, bytes(value)]
    if isinstance(value, Mapping):
        by_text = {_key_of(key): part for key, part in value.items()}
        return [_OBJECT, [one for key, part in by_text.items() for one in (key, tree_of(part))]]
    if isinstance(value, (list, tuple, set, frozenset)):
        return [_ARRAY, [tree_of(one) for one in value]]
    return tree_of(_plainer(value))
