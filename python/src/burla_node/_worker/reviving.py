"""Makes a job's function, the script's `__main__` and the user's modules out of the job's code."""

from __future__ import annotations

import builtins
import io
import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .._frames import Message
from .._script import arrivals
from .paths.module_paths import ModulePaths


def _reader_for(modules: dict[str, Message], files: ModulePaths) -> Callable[[bytes], pickle.Unpickler]:
    if not modules:
        return lambda data: pickle.Unpickler(io.BytesIO(data))
    # Not at the top, since many jobs have no modules.
    from .own.finder import OwnFinder
    from .own.state import Unpickler

    finder = OwnFinder(modules, files)
    finder.install()
    return lambda data: Unpickler(data, finder.state)


def renew_main() -> None:
    """Each job has one of its own, which can be collected with it."""
    main = ModuleType("__main__")
    vars(main)["__builtins__"] = builtins
    for name in sys.modules.keys() & {"__main__", "__mp_main__"}:
        sys.modules[name] = main


def revive_script(code: Message, files: ModulePaths) -> tuple[Callable[..., Any], dict[str, Any]]:
    script = code["script"]
    read = _reader_for(code["modules"], files)
    main = vars(sys.modules["__main__"])
    spares = dict(script["spares"])

    def load_spare(name: str) -> object:
        if name not in spares:
            raise AttributeError(f"the script's {name!r} is not on this worker. Name it in the function")
        return main.setdefault(name, read(spares.pop(name)).load())

    # The program that has started this process must not shadow the script's globals.
    for name in main.keys() - {"__name__", "__builtins__", "__spec__", "__loader__"}:
        del main[name]
    main.update(__package__=script.get("package"), __getattr__=load_spare)
    main.update({"__file__": script["file"]} if "file" in script else {})
    arrivals.is_worker = True
    entry = read(code.pop("entry"))
    return entry.load(), entry.load()


def revive_function(code: Message, files: ModulePaths) -> tuple[Callable[..., Any], dict[str, Any]]:
    """This runs the user's own modules, which may raise anything. The classes and functions are by their tokens."""
    renew_main()
    if "script" not in code:
        # Code of version 1.
        entry = pickle.loads(code.pop("entry"))
        return entry if code["hasClasses"] else (entry, {})
    from .own.children import MainSpec

    sys.modules["__main__"].__spec__ = MainSpec(code)
    return revive_script(code, files)
