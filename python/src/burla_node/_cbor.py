"""As much of CBOR as our messages use. Workers have only the standard library, so no package can do this for us."""

from __future__ import annotations

import struct
from typing import Any

#: JavaScript's `undefined`. It is read as None.
UNDEFINED = object()

_UNSIGNED, _NEGATIVE, _BYTES, _TEXT, _ARRAY, _MAP = (major << 5 for major in range(6))
_CONSTANTS = {0xF4: False, 0xF5: True, 0xF6: None, 0xF7: None}
_FLOATS = {0xF9: struct.Struct(">e"), 0xFA: struct.Struct(">f"), 0xFB: struct.Struct(">d")}
_BYTE = [bytes([value]) for value in range(256)]
_pack_double = struct.Struct(">Bd").pack
_pack_long = struct.Struct(">BI").pack
_pack_short = struct.Struct(">BH").pack


def _head(major: int, argument: int) -> bytes:
    if argument > 0xFFFF:
        return _pack_long(major | 26, argument)
    if argument > 0xFF:
        return _pack_short(major | 25, argument)
    return _BYTE[major | argument] if argument < 24 else _BYTE[major | 24] + _BYTE[argument]


#: The names in the messages of every call, and how each is written.
_NAMES = ("type", "id", "nested", "calls", "indices", "values", "hasBacklog", "results", "start", "count", "shard")
_WORDS = {name: _head(_TEXT, len(name)) + name.encode() for name in _NAMES}


def _write(values: Any, parts: list[bytes]) -> None:
    add = parts.append
    for value in values:
        # JavaScript would read a larger integer as a BigInt.
        if type(value) is str and value in _WORDS:
            add(_WORDS[value])
        elif type(value) is int and -(2**32) <= value < 2**32:
            add(_head(_UNSIGNED, value) if value >= 0 else _head(_NEGATIVE, -1 - value))
        elif isinstance(value, bytes):
            parts += (_head(_BYTES, len(value)), value)
        elif isinstance(value, str):
            encoded = value.encode("utf-8", "backslashreplace")
            parts += (_head(_TEXT, len(encoded)), encoded)
        elif value is None or value is UNDEFINED or isinstance(value, bool):
            add(b"\xf6" if value is None else b"\xf7" if value is UNDEFINED else b"\xf5" if value else b"\xf4")
        elif isinstance(value, (int, float)):
            add(_pack_double(0xFB, value))
        elif isinstance(value, (list, tuple)):
            add(_head(_ARRAY, len(value)))
            _write(value, parts)
        elif isinstance(value, dict):
            present = [part for pair in value.items() if pair[1] is not None for part in pair]
            add(_head(_MAP, len(present) // 2))
            _write(present, parts)
        else:
            raise TypeError(f"{value!r} is no number, string, list or dict")


def dumps(value: Any) -> bytes:
    """Keys whose value is None are left out."""
    parts: list[bytes] = []
    _write((value,), parts)
    return b"".join(parts)


def _read(data: bytes, at: int, count: int) -> tuple[list[Any], int]:
    values: list[Any] = []
    add = values.append
    for _ in range(count):
        first = data[at]
        at += 1
        if first < 24:
            add(first)
            continue
        if _TEXT <= first < _TEXT + 24:
            start, at = at, at + first - _TEXT
            add(data[start:at].decode("utf-8", "replace"))
            continue
        if first in _CONSTANTS:
            add(_CONSTANTS[first])
            continue
        if first in _FLOATS:
            add(_FLOATS[first].unpack_from(data, at)[0])
            at += _FLOATS[first].size
            continue
        major, argument = first & 0xE0, first & 31
        if argument >= 24:
            end = at + (1 << (argument - 24))
            argument, at = int.from_bytes(data[at:end], "big"), end
        if major <= _NEGATIVE:
            add(argument if major == _UNSIGNED else -1 - argument)
        elif major <= _TEXT:
            raw = data[at : at + argument]
            add(raw if major == _BYTES else raw.decode("utf-8", "replace"))
            at += argument
        elif major <= _MAP:
            items, at = _read(data, at, argument if major == _ARRAY else 2 * argument)
            add(items if major == _ARRAY else dict(zip(items[::2], items[1::2])))
        else:
            raise ValueError("CBOR with a tag or an unassigned value")
    return values, at


def loads_cells(data: bytes, count: int) -> list[Any]:
    """The first `count` cells of a shard, whose list may have no head."""
    return loads(data)[:count] if data[0] & 0xE0 == _ARRAY else _read(data, 0, count)[0]


def loads(data: bytes) -> Any:
    return _read(data, 0, 1)[0][0]
