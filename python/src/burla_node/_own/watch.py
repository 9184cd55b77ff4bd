"""Watches the script's imports, to know its own modules as they were before it changed or edited them."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from .._debug import debug_for
from .._own_modules import is_own_file, namespace_of, own_modules

_debug = debug_for("client")


class _Importing(threading.local):
    #: How many of the user's modules this thread is running.
    depth = 0


_importing = _Importing()


@contextmanager
def _never_failing(name: str) -> Iterator[None]:
    """Looking at the user's objects may raise anything, and that must not fail an import."""
    try:
        yield
    except Exception as error:
        _debug("cannot watch the import of %s: %s", name, error)


class WatchingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        from .records import Record, read_source, records

        source = read_source(self.path)
        code = self.get_code(self.name)
        assert code is not None
        records.pop(self.name, None)
        is_outermost = not _importing.depth
        with _never_failing(self.name):
            for record in list(records.values()) if is_outermost else ():
                record.set_by_script.update(record.changes())
        set_before = {name: sorted(one.set_by_script) for name, one in list(records.items()) if one.set_by_script}
        _importing.depth += 1
        try:
            exec(code, vars(module))
        finally:
            _importing.depth -= 1
        with _never_failing(self.name):
            for record in list(records.values()) if is_outermost else ():
                record.imported.update(record.changes())
            records[self.name] = Record(module, source, code)
            records[self.name].set_before = set_before


class _WatchingFinder:
    """Finds nothing by itself: it asks the finders after it."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        finders = list(sys.meta_path)
        for finder in finders[finders.index(self) + 1 :] if self in finders else ():
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is None:
                continue
            if type(spec.loader) is SourceFileLoader and is_own_file(name, spec.loader.path):
                spec.loader = WatchingLoader(name, spec.loader.path)
            return spec
        return None


class _NamesSoFar:
    """In the statements that the script or notebook has run."""

    def __init__(self) -> None:
        import dis
        import re

        cells = getattr(sys.modules.get("__main__"), "__dict__", {}).get("_ih")
        earlier = "\n".join(map(str, cells[:-1])) if isinstance(cells, list) else ""
        self.used = set(re.findall(r"\w+", earlier))
        #: These two are of attributes.
        self.assigned = set(re.findall(r"\.(\w+)\s*=[^=]", earlier))
        self.deleted = set(re.findall(r"\bdel [\w.]+\.(\w+)", earlier))
        by_operation = {"STORE_ATTR": self.assigned, "DELETE_ATTR": self.deleted}
        frame = sys._getframe().f_back
        while frame:
            is_script = frame.f_globals.get("__name__") == "__main__"
            for step in dis.get_instructions(frame.f_code) if is_script else ():
                names = self.used if step.opname.startswith("LOAD_") else by_operation.get(step.opname)
                if names is not None and step.offset < frame.f_lasti and isinstance(step.argval, str):
                    names.add(step.argval)
            frame = frame.f_back


def record_unwatched(modules: dict[str, ModuleType]) -> None:
    """Those that were imported before the watch began, or past it."""
    if not modules:
        return
    from .records import Record, read_source, records
    from .slots import is_definition, name_in_code, read_slot

    names: _NamesSoFar | None = None
    for name, module in modules.items():
        namespace = namespace_of(module)
        known = records.get(name)
        if known and known.module is module and known.spec is namespace.get("__spec__"):
            continue
        names = names or _NamesSoFar()
        file = namespace.get("__file__") or ""
        record = records[name] = Record(module, read_source(file) if file.endswith(".py") else None, None)
        # What the script has named, it may have changed.
        named = [slot for slot in record.first if name_in_code(slot) in names.used or slot[-1] in names.used]
        record.set_by_script.update(slot for slot in named if not is_definition(read_slot(module, slot)))
        record.set_by_script.update(slot for slot in record.first if slot[-1] in names.assigned)
        record.set_by_script.update((name,) for name in names.deleted - namespace.keys())


def watch_imports() -> None:
    """Once, when the package is imported. A worker has its modules from the job, and keeps their records itself."""
    if "BURLA_NODE_NAME" in os.environ or PathFinder not in sys.meta_path:
        return
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _WatchingFinder())
    with _never_failing("the modules that are there already"):
        record_unwatched(own_modules())
