"""Imports the user's modules from a job's code, each when it is first needed."""

from __future__ import annotations

import functools
import importlib.util
import linecache
import marshal
import os
import sys
import threading
import zlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType

from ..._frames import Message
from ..._own.records import Record, records, waiting
from ..paths.complaints import MAX_RESTARTS, complaint_of
from ..paths.module_paths import ModulePaths
from .state import ModuleState


class _Running(threading.local):
    #: How many of the user's modules this thread is running or settling.
    depth = 0


def _with_file(code: CodeType, file: str) -> CodeType:
    constants = tuple(_with_file(one, file) if isinstance(one, CodeType) else one for one in code.co_consts)
    return code.replace(co_filename=file, co_consts=constants)


class _Loader(SourceFileLoader):
    """It is one of Python's kind so that `importlib.resources` and `pkgutil` find the data beside the module."""

    def __init__(self, name: str, file: str, finder: OwnFinder) -> None:
        super().__init__(name, file)
        self._finder = finder
        self._shipped = finder.modules[name]

    @functools.cached_property
    def _code_and_source(self) -> tuple[CodeType, bytes]:
        if "code" not in self._shipped:
            return compile("", self.path, "exec"), b""
        code, source = marshal.loads(zlib.decompress(self._shipped["code"]))
        return _with_file(code, self.path), source

    def get_code(self, fullname: str | None) -> CodeType:
        return self._code_and_source[0]

    def get_source(self, fullname: str) -> str:
        return importlib.util.decode_source(self._code_and_source[1])

    def exec_module(self, module: ModuleType) -> None:
        # With no time, the entry is never checked against the file, which may be a later edit.
        linecache.cache[self.path] = (0, None, self.get_source(self.name).splitlines(keepends=True), self.path)
        self._finder.run(self.name, module, *self._code_and_source)


class OwnFinder:
    def __init__(self, modules: dict[str, Message], files: ModulePaths) -> None:
        self.modules = modules
        self.state = ModuleState(modules)
        self._files = files
        self._running = _Running()

    def install(self) -> None:
        waiting.update(self.modules)
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        shipped = self.modules.get(name)
        if shipped is None:
            return None
        folders = [os.path.dirname(self._files.file_for(init)) for init in shipped.get("inits", ())]
        if "file" in shipped:
            file = self._files.file_for(shipped["file"])
            locations = folders if "inits" in shipped else None
            loader = _Loader(name, file, self)
            return importlib.util.spec_from_file_location(
                name, file, loader=loader, submodule_search_locations=locations
            )
        # Installed packages may have portions of the same namespace.
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        found = next(filter(None, (one.find_spec(name, path) for one in later if hasattr(one, "find_spec"))), None)
        others = getattr(found, "submodule_search_locations", None) or ()
        spec = ModuleSpec(name, _Loader(name, os.path.join(next(iter(folders), ""), "__init__.py"), self))
        spec.submodule_search_locations = list(dict.fromkeys([*folders, *others]))
        return spec

    def run(self, name: str, module: ModuleType, code: CodeType, source: bytes) -> None:
        if name in records and records[name].module is module:
            # A call that reloads a module wants it afresh.
            exec(code, vars(module))
            return
        self._running.depth += 1
        try:
            self.state.before_run(name)
            self._execute(code, module)
            waiting.discard(name)
            # For a nested map.
            records[name] = Record(module, source, code)
            records[name].set_before = {
                other: list(map(tuple, slots)) for other, slots in self.modules[name].get("setBefore", {}).items()
            }
            self.state.after_run(name, module)
        finally:
            if self._running.depth == 1:
                self.state.settle()
            self._running.depth -= 1

    def _execute(self, code: CodeType, module: ModuleType) -> None:
        """An extension that the module uses may fail for want of a large file beside it."""
        for _ in range(MAX_RESTARTS):
            try:
                return exec(code, vars(module))
            except Exception as error:
                if not self._files.bring_named_in(complaint_of(error)):
                    raise
        exec(code, vars(module))
