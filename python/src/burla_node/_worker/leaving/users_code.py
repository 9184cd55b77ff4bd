"""Takes the user's own code and data out of a worker, and leaves the packages that it has imported."""

from __future__ import annotations

import gc
import sys
import threading
import typing
import weakref
from importlib.machinery import ExtensionFileLoader

from ..._own.records import records, waiting
from ..._own_modules import namespace_of, own_modules
from ..._script import arrivals
from ..._values import shipped_classes
from ..._worker_cache import worker_cache
from ..reviving import renew_main
from .setters import setter_named_by


def lasting_part() -> str | None:
    """What of the user's code cannot be taken out, or may have changed a package."""
    modules = own_modules()
    for name, module in modules.items():
        if isinstance(namespace_of(module).get("__loader__"), ExtensionFileLoader):
            return f"the compiled module {name}"
    with_code = [(one.code, one.module) for one in records.values() if one.code]
    setter = setter_named_by(list(arrivals.made.values()), with_code)
    return setter and f"a use of {setter}"


def take_out() -> list[weakref.ref[object]]:
    """Returns what has to be garbage now. Only its own globals hold a module's spec, so that stands for them."""
    modules = [sys.modules["__main__"], *(sys.modules.pop(name) for name in own_modules())]
    specs = filter(None, (namespace_of(module).get("__spec__") for module in modules))
    marks = [weakref.ref(one) for one in [*specs, *arrivals.made.values()]]
    renew_main()
    for held in (records, waiting, shipped_classes, worker_cache, arrivals.made, arrivals.is_filled, arrivals.late):
        held.clear()
    for clear_cache in getattr(typing, "_cleanups", ()):
        clear_cache()
    return marks


def is_gone(marks: list[weakref.ref[object]]) -> bool:
    """Otherwise a package holds on to the user's code, as after a patch or with a plug-in."""
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer) and thread.finished.is_set():
            thread.join()
    gc.collect()
    # What is left is the packages', which the next collection need not look through again.
    gc.freeze()
    return all(mark() is None for mark in marks)
