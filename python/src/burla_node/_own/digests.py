"""Tells whether a value has changed, without keeping a copy of it."""

from __future__ import annotations

import copyreg
import io
import os
import pickle
import sys
import zlib
from types import FunctionType, MappingProxyType
from typing import Any, NamedTuple

from .._debug import debug_for
from .slots import SCALARS, is_definition

_debug = debug_for("client")

#: Up to this size, a value is sent whether or not it is known to have changed.
SMALL_BYTES = 64 * 1024
#: Reading this much takes about as long as a worker needs to make it.
_MAX_PICKLED_BYTES = 16 * 2**20
_MAX_BUFFER_BYTES = 64 * 2**20
_SAMPLES, _SAMPLE_BYTES = 256, 4096


class Digest(NamedTuple):
    """Is equal to an earlier one if the same object has the same content."""

    #: The object's id, or 0 for a number or a short string.
    identity: int
    content: object
    size: int = 0
    #: The ids of the parts that cannot be copied.
    opaque: frozenset[int] = frozenset()
    #: It holds a function or class of the script, or an instance of one.
    is_from_script: bool = False


def reduce_or_none(value: Any) -> Any:
    """As pickle would reduce it. None for what belongs to one process, as locks, files and connections do."""
    kind: Any = type(value)
    if issubclass(kind, io.IOBase):
        is_of_process = kind not in (io.BytesIO, io.StringIO)
    else:
        # A copy that is dropped would close or delete what the original holds. Iterators warn when pickled.
        is_deprecated = kind.__module__ == "itertools" and sys.version_info >= (3, 12)
        is_of_process = hasattr(kind, "__del__") or value is os.environ or is_deprecated
    if is_of_process:
        return None
    try:
        reducer = copyreg.dispatch_table.get(kind)
        return reducer(value) if reducer else kind.__reduce_ex__(value, 5)
    except Exception as error:
        _debug("a %s in a module cannot be copied: %s", kind.__name__, error)
        return None


def is_from_script(definition: Any) -> bool:
    if type(definition) is FunctionType:
        return definition.__globals__.get("__name__") == "__main__"
    return issubclass(type(definition), type) and vars(definition).get("__module__") == "__main__"


class _EnoughRead(Exception):
    pass


class _Checksum:
    def __init__(self) -> None:
        self.value = self.size = self._pickled_bytes = 0

    def write(self, data: Any) -> None:
        view = memoryview(data)
        self.add_buffer(view)
        self._pickled_bytes += view.nbytes
        if self._pickled_bytes > _MAX_PICKLED_BYTES:
            raise _EnoughRead

    def add_buffer(self, view: memoryview) -> None:
        self.size += view.nbytes
        if not view.nbytes:
            return
        is_sampled = self.size > _MAX_BUFFER_BYTES
        if view.c_contiguous:
            flat = pickle.PickleBuffer(view).raw()
            stride = max(_SAMPLE_BYTES, len(flat) // _SAMPLES)
            samples = (flat[at : at + _SAMPLE_BYTES] for at in range(0, len(flat), stride))
            pieces: list[Any] = [*samples, flat[-_SAMPLE_BYTES:]] if is_sampled else [flat]
        else:
            rows = view[:: max(1, view.nbytes // (_SAMPLES * _SAMPLE_BYTES))] if is_sampled else view
            pieces = [rows.tobytes("A")] if rows.nbytes <= _MAX_BUFFER_BYTES else []
        for piece in pieces:
            self.value = zlib.crc32(piece, self.value)


def _view_of(value: Any) -> memoryview | None:
    try:
        view = memoryview(value)
    except (TypeError, ValueError, BufferError):
        # Most objects have no buffer.
        return None
    return None if "O" in view.format else view


class _Digester(pickle.Pickler):
    """Its pickle is never loaded. Going by pickle leaves out the caches that objects fill as they are read."""

    def __init__(self, checksum: _Checksum) -> None:
        super().__init__(checksum, protocol=5, buffer_callback=lambda one: checksum.add_buffer(memoryview(one)))
        self._checksum = checksum
        self.opaque: set[int] = set()
        self.is_from_script = False

    def reducer_override(self, obj: Any) -> Any:
        if obj is str:
            return NotImplemented
        if is_definition(obj):
            self.is_from_script |= is_from_script(obj)
            return str, (id(obj),)
        if type(obj) is MappingProxyType:
            return str, (dict(obj),)
        # An array's own reduction may copy it, even if it maps a file larger than memory.
        view = _view_of(obj)
        if view is not None and view.nbytes > SMALL_BYTES:
            self._checksum.add_buffer(view)
            return str, (view.shape,)
        size = obj.nbytes if hasattr(type(obj), "nbytes") else 0
        if isinstance(size, int) and size > _MAX_BUFFER_BYTES:
            self._checksum.size += size
            return str, (id(obj),)
        reduced = reduce_or_none(obj)
        if reduced is None:
            self.opaque.add(id(obj))
        return reduced if isinstance(reduced, tuple) else (str, (id(obj),))


def digest_of(value: Any) -> Digest:
    kind = type(value)
    if kind in SCALARS:
        size = len(value) if kind in (str, bytes) else 0
        return Digest(0, (kind, value), size) if size <= SMALL_BYTES else Digest(id(value), hash(value[:256]), size)
    if is_definition(value):
        return Digest(id(value), None, is_from_script=is_from_script(value))
    checksum = _Checksum()
    digester = _Digester(checksum)
    try:
        digester.dump(value)
    except _EnoughRead:
        _debug("only the start of a large %s is watched for changes", kind.__name__)
    except Exception as error:
        _debug("a %s cannot be watched for changes: %s", kind.__name__, error)
        digester.opaque.add(id(value))
    content = (checksum.value, len(value) if kind in (dict, list, set) else None)
    return Digest(id(value), content, checksum.size, frozenset(digester.opaque), digester.is_from_script)
