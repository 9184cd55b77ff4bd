"""What `@app.function` or `@app.cls` was given, and how a worker runs that."""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any

from .._lacking import GENERATORS, not_supported
from .._service import Finish, Service
from .image import Image
from .options import Options, for_workers, merged
from .placement import Deployed, placement

#: Of a class's constructor: those by position, and those by name.
Parameters = tuple[tuple[Any, ...], dict[str, Any]]


class Definition:
    def __init__(self, app: str | None, name: str, options: Options, manner: dict[str, Any]) -> None:
        self.app, self.name, self.options = app, name, options
        #: `concurrency` and `batch`, as the client takes them.
        self.manner = manner
        self.schedule: dict[str, Any] | None = None
        self._variants: list[tuple[Options, Any]] = []

    def variant(self, options: Options, make: Callable[[Definition], Any]) -> Any:
        """Equal options give the same one, and so the same workers."""
        for known, made in self._variants:
            if known == options:
                return made
        # It belongs to no app, so a deployment's calls of it keep these options.
        made = make(Definition(None, self.name, merged(self.options, options), self.manner))
        self._variants.append((options, made))
        return made

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "options": for_workers(self.options), "_variants": []}


class Served(Service):
    """`subject` is a function's handle, or a class. Either has the methods that are used here."""

    def __init__(self, subject: Any, parameters: Parameters | None) -> None:
        self.subject = subject
        #: Of the instance that is entered as the worker starts. None if there is none.
        self.parameters = parameters
        self.deployed: Deployed | None = None
        self.scripts_python = placement.scripts_python

    def enter(self, finish: Finish) -> None:
        placement.deployed, placement.scripts_python = self.deployed, self.scripts_python
        self._finish = finish
        #: By their parameters. Only a deployed class has more than one, since its callers say which they mean.
        self._instances: dict[str, Any] = {}
        self._entering = threading.Lock()
        self._is_class = isinstance(self.subject, type)
        self._spec = self.subject.__burla__
        _repeat_imports(self._spec.definition)
        self._first = self._instance_for(self.parameters) if self._is_class and self.parameters else None

    def exit(self, finish: Finish) -> None:
        for instance in getattr(self, "_instances", {}).values():
            for hook in self._spec.hooks(instance, "exit"):
                finish(hook())

    def function_for(self, method: str | None, parameters: Any) -> Callable[..., Any]:
        raw: Callable[..., Any] = self._spec.raw_of(method)
        if not self._is_class:
            return raw
        instance = self._instance_for(parameters or ((), {})) if self.is_deployed else self._first
        bound: Callable[..., Any] = raw.__get__(instance)
        return bound

    def is_async(self, method: str | None) -> bool:
        # Entering an instance may have to wait for the loop, and so cannot be done on it.
        may_enter = self._is_class and self.is_deployed and self._spec.takes_parameters
        return not may_enter and inspect.iscoroutinefunction(self._spec.raw_of(method))

    def _instance_for(self, parameters: Parameters) -> Any:
        instance = self.subject(*parameters[0], **parameters[1])
        key = self._spec.key_of(instance)
        with self._entering:
            if key not in self._instances:
                for hook in self._spec.entering(instance):
                    self._finish(hook())
                self._instances[key] = instance
        return self._instances[key]


def _repeat_imports(definition: Definition) -> None:
    """Those that have failed in the script work here. If they fail here too, this is where that is said."""
    image = definition.options.get("image")
    for module, file, source in image.failed_imports if isinstance(image, Image) else ():
        exec(compile(source, file, "exec"), vars(sys.modules[module]))


def refuse_generator(function: object, name: str) -> None:
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise not_supported(f"remote generators, such as {name}", GENERATORS)
