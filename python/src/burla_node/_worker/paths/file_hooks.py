"""A worker sees each path that Python's file functions are given, and can put another in its place."""

from __future__ import annotations

import _io
import builtins
import errno
import functools
import io
import os
import posix
from collections.abc import Callable
from typing import Any

from .call_paths import CallPaths, Place
from .callers import is_machinery_asking, is_multiprocessing_asking
from .hook import hook
from .listing import Listing
from .module_paths import Use

Original = Callable[..., Any]

#: By function of `os`, what it does to its first argument.
_USES: dict[str, Use] = {
    **dict.fromkeys(("statvfs", "pathconf", "chdir"), "lists"),
    **dict.fromkeys(("getxattr", "listxattr"), "reads"),
    **dict.fromkeys(("truncate", "chmod", "chown", "lchown", "utime", "setxattr", "removexattr"), "edits"),
    **dict.fromkeys(("remove", "unlink", "rmdir"), "removes"),
    **dict.fromkeys(("mkfifo", "mknod"), "writes"),
}
#: By function, what it does to its `src`. Each makes its `dst`.
_SOURCE_USES: dict[str, Use] = {"rename": "moves", "replace": "moves", "link": "reads"}


def _use_of_mode(mode: object) -> Use:
    letters = mode if isinstance(mode, str) else ""
    if "w" in letters or "x" in letters:
        return "writes"
    return "edits" if "a" in letters or "+" in letters else "reads"


def _use_of_flags(flags: int) -> Use:
    if flags & (os.O_TRUNC | os.O_EXCL):
        return "writes"
    return "edits" if flags & (os.O_WRONLY | os.O_RDWR) else "reads"


def _argument_for(place: Place | None, path: Any) -> Any:
    """What the original function gets in place of `path`."""
    if place is None or not place.is_detour:
        return path
    given = os.fspath(path)
    real = f"{place.real}/" if os.fsdecode(given).endswith("/") else place.real
    return os.fsencode(real) if isinstance(given, bytes) else real


class FileHooks:
    """Each public method but `install` replaces a function, whose parameters it has by their names."""

    def __init__(self, paths: CallPaths) -> None:
        self._paths = paths

    def install(self) -> None:
        """What the script has taken from `os` is pickled as a function of `posix`, and imports use that too."""
        of_os: dict[str, Original] = {
            **{name: functools.partial(self.of_path, use) for name, use in _USES.items()},
            **{name: functools.partial(self.of_two, use) for name, use in _SOURCE_USES.items()},
            **dict.fromkeys(("stat", "lstat"), self.stat),
            **{name: getattr(self, name) for name in ("access", "readlink", "listdir", "scandir", "mkdir", "symlink")},
            "open": self.open_descriptor,
        }
        if not self._paths.map.is_empty:
            of_os.update(getcwd=self.getcwd, getcwdb=self.getcwd)
        for name, instead in of_os.items():
            hook(name, (posix, os), instead)
        hook("open", (_io, io, builtins), self.open)
        hook("open_code", (_io, io), functools.partial(self.of_path, "reads"))

    def of_path(self, use: Use, original: Original, /, path: Any, *args: Any, **options: Any) -> Any:
        place = self._place_of(path, use, options.get("dir_fd"))
        return self._call(original, place, use, path, args, options)

    def of_two(self, use: Use, original: Original, /, src: Any, dst: Any, **options: Any) -> Any:
        source = self._place_of(src, use, options.get("src_dir_fd"))
        target = self._place_of(dst, "writes", options.get("dst_dir_fd"))
        try:
            return original(_argument_for(source, src), _argument_for(target, dst), **options)
        except OSError as error:
            self._explain(error, "filename", source, use, src)
            self._explain(error, "filename2", target, "writes", dst)
            raise

    def open(self, original: Original, /, file: Any, mode: Any = "r", *args: Any, **options: Any) -> Any:
        use = _use_of_mode(mode)
        # An opener may make anything of the name, and comes to `os.open` in the end.
        place = None if options.get("opener") else self._place_of(file, use)
        opened = self._call(original, place, use, file, (mode, *args), options)
        if place and place.is_detour:
            buffer = getattr(opened, "buffer", opened)
            getattr(buffer, "raw", buffer).name = os.fspath(file)
        return opened

    def open_descriptor(self, original: Original, /, path: Any, flags: int, *args: Any, **options: Any) -> Any:
        return self.of_path(_use_of_flags(flags), original, path, flags, *args, **options)

    def stat(self, original: Original, /, path: Any, **options: Any) -> Any:
        place = self._place_of(path, "looks", options.get("dir_fd"))
        return (place and place.looks) or self._call(original, place, "looks", path, (), options)

    def access(self, original: Original, /, path: Any, mode: int, **options: Any) -> Any:
        place = self._place_of(path, "looks", options.get("dir_fd"))
        if place and place.looks:
            return not mode & os.X_OK or bool(place.looks.st_mode & 0o100)
        is_allowed = self._call(original, place, "looks", path, (mode,), options)
        if place and not is_allowed:
            self._paths.note_missing(place, "looks")
        return is_allowed

    def readlink(self, original: Original, /, path: Any, **options: Any) -> Any:
        place = self._place_of(path, "looks", options.get("dir_fd"))
        if place and place.looks:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), os.fspath(path))
        return self._in_scripts_words(self._call(original, place, "looks", path, (), options))

    def symlink(self, original: Original, /, src: Any, dst: Any, *args: Any, **options: Any) -> Any:
        # A relative target goes by the link's folder. The system follows an absolute one without any hook.
        source = self._place_of(src, "reads") if os.path.isabs(src) else None
        target = self._place_of(dst, "writes", options.get("dir_fd"))
        try:
            return original(_argument_for(source, src), _argument_for(target, dst), *args, **options)
        except OSError as error:
            self._explain(error, "filename", source, "makes", src)
            self._explain(error, "filename2", target, "writes", dst)
            raise

    def mkdir(self, original: Original, /, path: Any, *args: Any, **options: Any) -> Any:
        place = self._place_of(path, "makes", options.get("dir_fd"))
        is_cache = place and place.path.endswith("/__pycache__") and self._paths.is_in_copy(place.path)
        if is_cache and is_machinery_asking():
            # An import does without it. It would come back to the script as an output.
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
        return self._call(original, place, "makes", path, args, options)

    def listdir(self, original: Original, /, path: Any = None) -> Any:
        return self._list(original, "." if path is None else path)[1]

    def scandir(self, original: Original, /, path: Any = None) -> Any:
        given = "." if path is None else path
        place, entries = self._list(original, given)
        if place is None or not (place.is_detour or self._paths.may_have_stand_ins(place.path)):
            return entries
        return Listing(entries, os.fspath(given), place.real, place.is_detour)

    def getcwd(self, original: Original, /) -> Any:
        # It starts a Python with no hooks in that folder.
        return original() if is_multiprocessing_asking() else self._in_scripts_words(original())

    def _list(self, original: Original, path: Any) -> tuple[Place | None, Any]:
        place = self._place_of(path, "lists")
        if place:
            self._paths.note_listing(place)
        return place, self._call(original, place, "lists", path, (), {})

    def _in_scripts_words(self, path: str | bytes) -> str | bytes:
        known = self._paths.map.to_scripts(os.fsdecode(path))
        return os.fsencode(known) if isinstance(path, bytes) else known

    def _place_of(self, path: Any, use: Use, dir_fd: int | None = None) -> Place | None:
        """None for a descriptor, for what is relative to one, and for what the original function will refuse."""
        if type(path) is not str:
            if not isinstance(path, (str, bytes, os.PathLike)):
                return None
            path = os.fsdecode(path)
        is_absolute = path.startswith("/")
        if not path or "\0" in path or (dir_fd is not None and not is_absolute):
            return None
        return self._paths.before(path, use)

    def _call(
        self, original: Original, place: Place | None, use: Use, path: Any, args: tuple[Any, ...], options: Any
    ) -> Any:
        try:
            return original(_argument_for(place, path), *args, **options)
        except OSError as error:
            self._explain(error, "filename", place, use, path)
            raise

    def _explain(self, error: OSError, field: str, place: Place | None, use: Use, path: Any) -> None:
        if place is None:
            return
        # The script's home is often closed to a daemon's user.
        if error.errno in (errno.ENOENT, errno.EACCES):
            self._paths.note_missing(place, use)
        if getattr(error, field) is not None:
            setattr(error, field, self._paths.name_in_errors(place, os.fspath(path)))
