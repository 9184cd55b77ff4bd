"""Notices when anything in a worker reads a variable that only the script has."""

from __future__ import annotations

import _posixsubprocess
import os
import posix
import re
import sys
from collections.abc import Callable, Container, Iterator
from types import CodeType, FrameType
from typing import Any

from ..._setup.origins import is_ours, origin_of, origin_of_file, top_of
from ..paths.hook import hook
from ..paths.strays import StrayFiles

#: Through these, it is their caller that reads.
_READERS = {"os", "_collections_abc", "collections.abc", "posixpath", "string", "configparser", "copy"}
#: How a shell names a variable, and how the programs do that are written into a command.
_IN_COMMAND = r"""(?:\$\{?|\bprintenv |\benv\.|\b(?:environ|ENV(?:IRON)?)(?:\[|\.get\()['"]|\bgetenv\(['"])(\w+)"""
_MAX_PLACE_CHARS = 1000


def _reader() -> FrameType | None:
    """None if it is Python itself that reads."""
    frame: FrameType | None = sys._getframe(1)
    while frame and (frame.f_globals is globals() or frame.f_globals.get("__name__") in _READERS):
        frame = frame.f_back
    return frame if frame and origin_of_file(frame.f_code.co_filename) != "standard" else None


def _package_of(frame: FrameType) -> str | None:
    package = top_of(str(frame.f_globals.get("__name__")))
    return package if package != "burla_node" and origin_of(package) == "installed" else None


def _describe(frame: FrameType) -> str:
    if package := _package_of(frame):
        return f"the package {package}"
    file = frame.f_code.co_filename
    return "the function" if is_ours(file) else f"{os.path.basename(file)}:{frame.f_lineno}"[-_MAX_PLACE_CHARS:]


def _strings_in(constant: object) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, (CodeType, tuple, frozenset)):
        for one in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _strings_in(one)


class _Watched(dict[bytes, bytes]):
    """What `os.environ` keeps its variables in. Reads that succeed cost what they did."""

    watch: VariableWatch

    def __missing__(self, key: bytes) -> bytes:
        self.watch.on_missed(os.fsdecode(key))
        raise KeyError(key)

    def __iter__(self) -> Iterator[bytes]:
        self.watch.on_copied()
        return super().__iter__()

    def __reduce__(self) -> Any:
        return dict, (dict(self.items()),)


class VariableWatch:
    def __init__(self, names: list[str], strays: StrayFiles) -> None:
        self._unread = set(names)
        self._strays = strays
        self.is_importing: Callable[[], bool] = lambda: False
        #: By name, the package that has read it while being imported.
        self._read_in_import: dict[str, str] = {}

    def install(self) -> None:
        if not self._unread:
            return
        environ: Any = os.environ
        watched = _Watched(environ._data)
        watched.watch = self
        environ._data = os.environb._data = watched  # type: ignore[attr-defined]
        hook("fork_exec", (_posixsubprocess,), self._fork_exec)
        hook("system", (posix, os), self._system)
        hook("posix_spawn", (posix, os), self._spawn)
        if hasattr(sys.modules.get("subprocess"), "_fork_exec"):
            vars(sys.modules["subprocess"])["_fork_exec"] = _posixsubprocess.fork_exec

    def uninstall(self) -> None:
        environ: Any = os.environ
        environ._data = os.environb._data = dict(dict.items(environ._data))  # type: ignore[attr-defined]

    def on_missed(self, name: str) -> None:
        frame = _reader() if name in self._unread else None
        if frame is None:
            return
        if self.is_importing():
            self._read_in_import.setdefault(name, _describe(frame))
        else:
            self._tell(name, _describe(frame))

    def tell_of_imports(self) -> None:
        """A module that has gone on to set the variable has set the script's too, as `load_dotenv` does."""
        reads, self._read_in_import = self._read_in_import, {}
        for name, by in reads.items():
            is_set_by_package = by.startswith("the package ") and name in os.environ.copy()
            if not is_set_by_package:
                self._tell(name, by)

    def on_copied(self) -> None:
        """No read from a copy can be seen, so any name in the code that takes it may be one."""
        frame = _reader()
        if frame and not _package_of(frame):
            for name in sorted(self._unread.intersection(_strings_in(frame.f_code))):
                if os.fsencode(name) not in os.environb._data:  # type: ignore[attr-defined]
                    self._tell(name, "the function")

    def _tell(self, name: str, by: str) -> None:
        if name in self._unread:
            self._unread.discard(name)
            self._strays.send_variable(name, by)

    def _fork_exec(self, original: Callable[..., Any], /, *args: Any) -> Any:
        argv, pairs = args[0], args[5]
        self._see(argv or [], None if pairs is None else {pair.partition(b"=")[0] for pair in pairs})
        return original(*args)

    def _system(self, original: Callable[..., Any], /, command: Any) -> Any:
        self._see([command], None)
        return original(command)

    def _spawn(self, original: Callable[..., Any], /, path: Any, argv: Any, env: Any, **options: Any) -> Any:
        self._see(argv, None if env is None else set(map(os.fsencode, env)))
        return original(path, argv, env, **options)

    def _see(self, arguments: Any, given: Container[bytes] | None) -> None:
        """`given` has the names of the program's variables, if those are not the worker's."""
        given = os.environb._data if given is None else given  # type: ignore[attr-defined]
        command = " ".join(os.fsdecode(one) for one in arguments if isinstance(one, (str, bytes, os.PathLike)))
        for name in self._unread.intersection(re.findall(_IN_COMMAND, command)):
            is_set_by_command = re.search(rf"\b{name}=|\b(for|read( -r)?) {name}\b", command)
            if not is_set_by_command and os.fsencode(name) not in given:
                self._tell(name, "a command")
