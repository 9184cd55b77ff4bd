"""The methods that Modal's volumes have, in terms of our own."""

from __future__ import annotations

import builtins
import os
from collections.abc import AsyncGenerator, Callable, Generator
from enum import IntEnum
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from ._aio import both_ways, each_in_thread, in_thread
from ._lacking import refuse_arguments

_PIECE_BYTES = 8 * 2**20


class FileEntryType(IntEnum):
    FILE = 1
    DIRECTORY = 2


class FileEntry(NamedTuple):
    path: str
    type: FileEntryType
    #: In seconds since 1970.
    mtime: int
    size: int


class _Iterating:
    def __init__(self, iterate: Callable[..., Generator[Any, None, None]]) -> None:
        self._iterate = iterate

    def __call__(self, path: str, **options: bool) -> Generator[Any, None, None]:
        return self._iterate(path, **options)

    def aio(self, path: str, **options: bool) -> AsyncGenerator[Any, None]:
        return each_in_thread(self._iterate(path, **options))


class _Upload:
    """Nothing is stored until the `with` has ended well."""

    def __init__(self, volume: AsInModal, may_replace: bool) -> None:
        self._volume, self._may_replace = volume, may_replace
        self._files: list[tuple[str | bytes, str]] = []

    def put_file(self, local_file: str | os.PathLike[str] | IO[bytes], remote_path: str | os.PathLike[str]) -> None:
        source = os.path.abspath(local_file) if isinstance(local_file, (str, os.PathLike)) else local_file.read()
        self._files.append((source, os.fspath(remote_path).strip("/")))

    def put_directory(
        self, local_path: str | os.PathLike[str], remote_path: str | os.PathLike[str], recursive: bool = True
    ) -> None:
        for entry in os.scandir(local_path):
            inner = f"{os.fspath(remote_path).rstrip('/')}/{entry.name}"
            if not entry.is_dir():
                self.put_file(entry.path, inner)
            elif recursive:
                self.put_directory(entry.path, inner)

    def __enter__(self) -> _Upload:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is not None:
            return
        present = set() if self._may_replace else {one.name for one in self._volume.list()}
        taken = [name for _, name in self._files if name in present]
        if taken:
            raise FileExistsError(f"the volume has {taken[0]} already. To replace it, pass force=True.")
        for source, name in self._files:
            self._volume.put(source, name)

    async def __aenter__(self) -> _Upload:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await in_thread(lambda: self.__exit__(kind, error, traceback))


class _Uploading:
    def __init__(self, volume: AsInModal) -> None:
        self._volume = volume

    def __call__(self, force: bool = False) -> _Upload:
        return _Upload(self._volume, force)

    aio = __call__


class AsInModal:
    if TYPE_CHECKING:

        def list(self, folder: str = "") -> builtins.list[Any]: ...
        def fetch(self, name: str) -> str: ...
        def put(self, source: str | bytes, name: str = "") -> None: ...
        def remove(self, name: str) -> int: ...

    @both_ways
    def listdir(self, path: str, *, recursive: bool = False) -> builtins.list[FileEntry]:
        """The committed files and the folders at that path."""
        top = path.strip("/")
        depth = top.count("/") + bool(top)
        entries: dict[str, FileEntry] = {}
        for file in self.list(top):
            parts, mtime = file.name.split("/"), int(file.modified_at.timestamp())
            for count in range(
                min(depth + 1, len(parts)), len(parts) + 1 if recursive else min(depth + 1, len(parts)) + 1
            ):
                name = "/".join(parts[:count])
                is_file = count == len(parts)
                kind = FileEntryType.FILE if is_file else FileEntryType.DIRECTORY
                entries[name] = FileEntry(name, kind, mtime, file.bytes if is_file else 0)
        if top and not entries:
            raise FileNotFoundError(f"the volume has no {top}.")
        return [*entries.values()]

    @property
    def iterdir(self) -> _Iterating:
        return _Iterating(lambda path, recursive=True: (one for one in self.listdir(path, recursive=recursive)))

    @property
    def read_file(self) -> _Iterating:
        """Yields the content of a file in pieces."""
        return _Iterating(self._read_pieces)

    def _read_pieces(self, path: str) -> Generator[bytes, None, None]:
        with open(self.fetch(path.strip("/")), "rb") as file:
            while piece := file.read(_PIECE_BYTES):
                yield piece

    @both_ways
    def read_file_into_fileobj(self, /, path: str, fileobj: IO[bytes], **others: Any) -> int:
        refuse_arguments("Volume.read_file_into_fileobj", others)
        return sum(map(fileobj.write, self._read_pieces(path)))

    @both_ways
    def remove_file(self, path: str, recursive: bool = False) -> None:
        name = path.strip("/")
        names = [one.name for one in self.list(name)]
        if not names:
            raise FileNotFoundError(f"the volume has no {name}.")
        if names != [name] and not recursive:
            raise IsADirectoryError(f"{path} is a folder. To remove it with its files, pass recursive=True.")
        self.remove(name or "/")

    @property
    def batch_upload(self) -> _Uploading:
        return _Uploading(self)
