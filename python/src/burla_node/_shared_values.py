"""Large parts of an executor's inputs. They go by their hash, so a node fetches each once for all its calls."""

from __future__ import annotations

import hashlib
import io
import mmap
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any

from ._current_link import current_link
from ._debug import debug_for
from ._values import Packer
from ._worker.paths.hook import unwatched

_debug = debug_for("worker")

_LEAST_BYTES = 2**20
#: Of the values that a worker keeps in files, beyond those of the call that it is in.
_MAX_KEPT_BYTES, _MAX_KEPT_FILES = 2 * 2**30, 64

#: A hash, and a size in bytes.
Ref = tuple[str, int]

#: In a worker. The one that was used last is last.
_kept: dict[Ref, IO[bytes]] = {}


def _file_of(ref: Ref) -> IO[bytes]:
    file = _kept.pop(ref, None)
    while _kept and (len(_kept) >= _MAX_KEPT_FILES or sum(size for _, size in _kept) > _MAX_KEPT_BYTES):
        _kept.pop(next(iter(_kept))).close()
    _kept[ref] = file or _borrow(ref)
    return _kept[ref]


def _ask_node(ref: Ref, wants_path: bool) -> Iterator[Any]:
    order = {"type": "borrow", "hash": ref[0], "bytes": ref[1], "wantsPath": wants_path}
    for event in current_link().converse(order, is_idle=False):
        yield from event.get("values", ())


def _borrow(ref: Ref) -> IO[bytes]:
    """The node's own file, which all its workers share. A container cannot see that, and gets a copy."""
    (path,) = _ask_node(ref, wants_path=True)
    try:
        with unwatched:
            return open(path, "rb")
    except OSError as error:
        _debug("cannot open the node's copy of a shared value: %s", error)
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    copy.writelines(_ask_node(ref, wants_path=False))
    copy.flush()
    return copy


def _copy_of(ref: Ref) -> mmap.mmap:
    """What a call writes to it reaches no other call."""
    return mmap.mmap(_file_of(ref).fileno(), ref[1], access=mmap.ACCESS_COPY)


def load_shared(data: bytes | Ref, buffers: list[Ref], parts: list[Any]) -> Any:
    """`parts` are the values that the pickle has by their numbers."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return parts[number]

    source: Any = io.BytesIO(data) if isinstance(data, bytes) else _copy_of(data)
    return Unpickler(source, buffers=map(_copy_of, buffers)).load()


class _Loading:
    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> Any:
        return load_shared, self._arguments


class SharingPacker(Packer):
    def __init__(self, tokens: Mapping[Any, str], on_unknown: Callable[[Any], None]) -> None:
        """`on_unknown` is shown each object that has no token."""
        super().__init__(tokens, self._take_buffer)
        self._given_tokens, self._on_unknown = tokens, on_unknown
        self._buffers: list[memoryview] = []

    def reducer_override(self, obj: object) -> Any:
        if id(obj) not in self._tokens:
            self._on_unknown(obj)
        return super().reducer_override(obj)

    def _take_buffer(self, buffer: pickle.PickleBuffer) -> bool:
        """Returns whether it stays in the pickle."""
        view = buffer.raw()
        if view.nbytes >= _LEAST_BYTES:
            self._buffers.append(view)
        return view.nbytes < _LEAST_BYTES

    def pack_sharing(self, value: object, parts: Iterable[object]) -> tuple[bytes, dict[str, memoryview]]:
        """Also returns what is shared, by hash: the memory of large arrays, and those of `parts` that stay large."""
        shared: dict[str, memoryview] = {}

        def share(view: memoryview) -> Ref:
            digest = hashlib.sha256(view).hexdigest()
            shared[digest] = view
            return digest, view.nbytes

        data, buffers = self._pickle(value)
        if len(data) < _LEAST_BYTES and not buffers:
            return data, shared
        large: dict[int, _Loading] = {}
        for part in {id(one): one for one in parts}.values() if len(data) >= _LEAST_BYTES else ():
            own_data, own_buffers = self._pickle(part)
            if len(own_data) >= _LEAST_BYTES:
                large[id(part)] = _Loading(share(memoryview(own_data)), list(map(share, own_buffers)), [])
        if large:
            data, buffers = _Numbering(self._given_tokens, self._on_unknown, list(large))._pickle(value)
        return self.to_pickle(_Loading(data, list(map(share, buffers)), list(large.values()))), shared

    def _pickle(self, value: object) -> tuple[bytes, list[memoryview]]:
        try:
            return self.to_pickle(value), self._buffers
        finally:
            self._buffers = []


class _Numbering(SharingPacker):
    """Has a number in place of each of some objects. That costs a call for every object, so it is not always done."""

    def __init__(self, tokens: Mapping[Any, str], on_unknown: Callable[[Any], None], ids: list[int]) -> None:
        super().__init__(tokens, on_unknown)
        self._numbers = {identity: number for number, identity in enumerate(ids)}

    def persistent_id(self, obj: object) -> int | None:
        return self._numbers.get(id(obj))
