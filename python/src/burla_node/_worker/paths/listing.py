"""What `os.scandir` gives where its entries need the script's paths, or have to pass for files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from .call_paths import look_at
from .hook import unwatched
from .stand_ins import stats_behind


class _Entry:
    def __init__(self, entry: os.DirEntry[Any], path: Any, looks: os.stat_result | None) -> None:
        self.name, self.path = entry.name, path
        self._entry, self._looks = entry, looks

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return self._looks is None and self._entry.is_dir(follow_symlinks=follow_symlinks)

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._looks is not None or self._entry.is_file(follow_symlinks=follow_symlinks)

    def is_symlink(self) -> bool:
        return self._looks is None and self._entry.is_symlink()

    def is_junction(self) -> bool:
        return False

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return self._looks or self._entry.stat(follow_symlinks=follow_symlinks)

    def inode(self) -> int:
        return self._entry.inode()

    def __fspath__(self) -> Any:
        return self.path

    def __repr__(self) -> str:
        return repr(self._entry)


class Listing:
    def __init__(self, entries: Any, given: Any, real: str, is_detour: bool) -> None:
        """`given` is the folder as the function has spelt it."""
        self._entries, self._given, self._real, self._is_detour = entries, given, real, is_detour

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        entry = next(self._entries)
        looks = self._looks_of(entry) if entry.is_symlink() else None
        if looks is None and not self._is_detour:
            return entry
        return _Entry(entry, os.path.join(self._given, entry.name), looks)

    def close(self) -> None:
        self._entries.close()

    def __enter__(self) -> Listing:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _looks_of(self, entry: os.DirEntry[Any]) -> os.stat_result | None:
        path = os.path.join(self._real, os.fsdecode(entry.name))
        with unwatched:
            return stats_behind(path, look_at(path))
