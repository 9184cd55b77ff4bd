"""Finds the code that a module was imported with, which its file may no longer hold."""

from __future__ import annotations

import importlib.util
import marshal
import os
import sys
import warnings
import zlib
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from types import CodeType, FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .._debug import debug_for
from .._own_modules import namespace_of
from .reading import codes_in
from .records import Record, read_source
from .slots import CachedFunction, Slot

_debug = debug_for("client")

#: The names of the classes around a function, and its own.
_Name = tuple[str, ...]


class ImportedCode(NamedTuple):
    code: CodeType
    source: bytes
    #: The zlib of the marshal of those two.
    packed: bytes
    #: False if the top-level statements may be those of a later edit.
    is_certain: bool


#: For the functions that each module had when it was last asked about. Holding them keeps their ids unique.
_found: WeakKeyDictionary[Record, tuple[list[CodeType], ImportedCode | None]] = WeakKeyDictionary()


def _functions_behind(value: Any) -> Iterator[FunctionType]:
    unread = [value]
    for one in unread:
        kind = type(one)
        if kind is FunctionType:
            yield one
        if kind is property:
            unread += [one.fget, one.fset]
        elif kind in (classmethod, staticmethod):
            unread.append(one.__func__)
        elif kind in (FunctionType, CachedFunction) and "__wrapped__" in vars(one) and len(unread) < 32:
            unread.append(one.__wrapped__)


def _codes_in_memory(record: Record, values: dict[Slot, Any]) -> dict[_Name, list[CodeType]]:
    """Of the functions that are where their `def` has put them. Those that `dataclass` makes have no file."""
    namespace = namespace_of(record.module)
    codes: dict[_Name, list[CodeType]] = {}
    for slot, value in values.items():
        for function in _functions_behind(value):
            code = function.__code__
            is_in_place = code.co_name == slot[-1] and function.__qualname__ == ".".join(slot)
            if is_in_place and function.__globals__ is namespace and not code.co_filename.startswith("<"):
                codes.setdefault(slot, []).append(code)
    return codes


def _compiled(source: bytes | None, file: str) -> CodeType | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return None if source is None else compile(source, file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        _debug("%s does not compile as it is now: %s", file, error)
        return None


def _outdated_bytecode(file: str, cached: object) -> CodeType | None:
    """An import leaves a `.pyc` that matches the file, so one that does not is from before an edit."""
    data = read_source(cached) if isinstance(cached, str) and not sys.dont_write_bytecode else None
    if not data or not data.startswith(importlib.util.MAGIC_NUMBER + bytes(4)):
        return None
    try:
        stats = os.stat(file) if os.path.exists(file) else None
        stamp = [int.from_bytes(data[at : at + 4], "little") for at in (8, 12)]
        is_current = stats is not None and stamp == [int(stats.st_mtime) % 2**32, stats.st_size % 2**32]
        return None if is_current else marshal.loads(data[16:])
    except (OSError, EOFError, ValueError) as error:
        _debug("cannot read %s: %s", cached, error)
        return None


def _with_functions(code: CodeType, wanted: dict[_Name, list[CodeType]], around: _Name = ()) -> CodeType:
    constants = list(code.co_consts)
    for at, inner in enumerate(constants):
        if not isinstance(inner, CodeType):
            continue
        name = (*around, inner.co_name)
        alike = [one for one in wanted.get(name, ()) if one.co_freevars == inner.co_freevars]
        # A property's getter and setter have one name.
        nearest = min(alike, key=lambda one: abs(one.co_argcount - inner.co_argcount), default=None)
        constants[at] = nearest or _with_functions(inner, wanted, name)
    return code.replace(co_consts=tuple(constants))


def _choose(record: Record, in_memory: dict[_Name, list[CodeType]]) -> ImportedCode | None:
    namespace = namespace_of(record.module)
    file = namespace["__file__"]
    # Another loader, such as pytest's, may have rewritten the functions.
    is_comparable = record.code is not None or isinstance(namespace.get("__loader__"), SourceFileLoader)
    wanted = {one for codes in in_memory.values() for one in codes} if is_comparable else set()
    old_bytecode = None if record.code or not is_comparable else _outdated_bytecode(file, namespace.get("__cached__"))
    candidates = [(old_bytecode, record.source), (record.code or _compiled(record.source, file), record.source)]
    is_watched = record.code is not None
    if not any(code and wanted <= set(codes_in(code)) for code, _ in candidates):
        # IPython's autoreload may patch functions from the file, with no import.
        source = read_source(file)
        candidates.append((_compiled(source, file), source))
        is_watched |= source != record.source
    usable = [(code, source or b"") for code, source in candidates if code]
    if not usable:
        return None
    code, source = min(usable, key=lambda one: len(wanted - set(codes_in(one[0]))))
    is_exact = wanted <= set(codes_in(code))
    if not is_exact:
        code = _with_functions(code, in_memory)
    packed = zlib.compress(marshal.dumps((code, source)), 1)
    return ImportedCode(code, source, packed, is_exact or is_watched)


def imported_code(record: Record, values: dict[Slot, Any]) -> ImportedCode | None:
    """`values` are those of the module's slots. None if nothing is left to tell it by."""
    in_memory = _codes_in_memory(record, values)
    codes = [one for alike in in_memory.values() for one in alike]
    known = _found.get(record)
    if known is None or list(map(id, known[0])) != list(map(id, codes)):
        known = _found[record] = (codes, _choose(record, in_memory))
    return known[1]
