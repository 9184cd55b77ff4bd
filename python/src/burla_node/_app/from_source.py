"""For a function whose image has another version of Python. That cannot load our bytecode, so it runs the file."""

from __future__ import annotations

import functools
import importlib
import inspect
import os
import pickle
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .. import _cbor, _current_link
from .._capture import CODE_VERSION, Captured
from .._errors import ConfigurationError
from .._generators import Generators
from .._own_classes import PortablePacker
from .._service import Finish, Service
from .._values import Tokens
from .._worker.environment.entering import current
from .._wrappers import found_by_name
from .definition import Served
from .placement import placement


class FromSource(Service):
    """Stands for a `Served` until the worker has run the file of its subject."""

    is_for_other_python = True

    def __init__(self, served: Served, module: str, file: str, source: str) -> None:
        self._module, self._file, self._source = module, file, source
        self._qualname: str = served.subject.__qualname__
        self._state = PortablePacker().to_pickle({**vars(served), "subject": None})
        self.is_deployed, self.is_scheduled = served.is_deployed, served.is_scheduled

    def enter(self, finish: Finish) -> None:
        placement.sources[self._module] = (self._file, self._source)
        with _current_link.loading_code():
            subject = functools.reduce(getattr, self._qualname.split("."), self._run_file())
        self._served = Served(None, None)
        vars(self._served).update(pickle.loads(self._state), subject=subject)
        self._served.enter(finish)

    def _run_file(self) -> ModuleType:
        import linecache

        package = self._module.rpartition(".")[0]
        if package:
            importlib.import_module(package)
        module = sys.modules[self._module] = ModuleType(self._module)
        vars(module).update(__file__=current().files.file_for(self._file), __package__=package)
        linecache.cache[self._file] = (0, None, self._source.splitlines(keepends=True), self._file)
        exec(compile(self._source, self._file, "exec", dont_inherit=True), vars(module))
        return module

    def exit(self, finish: Finish) -> None:
        self._served.exit(finish)

    def function_for(self, method: str | None, parameters: Any) -> Callable[..., Any]:
        return self._served.function_for(method, parameters)

    def is_async(self, method: str | None) -> bool:
        return self._served.is_async(method)


def _source_of(subject: Any, python: str) -> tuple[str, str, str]:
    """The name that its module is to have, that module's file, and its text."""
    name = subject.__module__
    if name in placement.sources:
        return name, *placement.sources[name]
    module = sys.modules.get(name)
    file = getattr(module, "__file__", None)
    # What `with_options` makes has the name of its original, and differs only in what the client sees to.
    is_at_top_level = hasattr(found_by_name(subject), "__burla__")
    if module is None or not file or not os.path.isfile(file) or not is_at_top_level:
        raise ConfigurationError(
            f"{subject.__qualname__} is for Python {python}, and this is {sys.version_info[0]}.{sys.version_info[1]}. "
            "That works only for what is defined at the top level of a file, which the worker can run. "
            "Move it there, or leave out the image's version of Python."
        )
    stem = os.path.splitext(os.path.basename(file))[0].replace(".", "_")
    return stem if name == "__main__" else name, os.path.abspath(file), inspect.getsource(module)


def capture_source(served: Served, python: str) -> Captured:
    module, file, source = _source_of(served.subject, python)
    entry = pickle.dumps(FromSource(served, module, file, source), protocol=5) + pickle.dumps({}, protocol=5)
    script = {"file": file, "spares": {}}
    code = _cbor.dumps({"version": CODE_VERSION, "lines": {}, "modules": {}, "script": script, "entry": entry})
    may_use_volumes = re.search(r"\b(Volume|volume|shared)\b", source)
    return Captured(code, [] if may_use_volumes else None, Tokens(), None, Generators())
