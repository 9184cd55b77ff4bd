"""What an executor's workers run. Each input names its function, so the code grows with those that are submitted."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any

from ._capture import Captured, capture
from ._own.slots import CachedFunction
from ._service import Finish, Service
from ._shared_values import SharingPacker
from ._worker_cache import leaving_cache_behind
from ._wrappers import found_by_name, is_named_in_script


def _apply(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return function(*args, **kwargs)


class Tasks(Service):
    def __init__(
        self, definitions: list[Any], initializer: Callable[..., Any] | None, initargs: tuple[Any, ...]
    ) -> None:
        self.definitions, self._initializer, self._initargs = definitions, initializer, initargs

    def enter(self, finish: Finish) -> None:
        if self._initializer:
            finish(self._initializer(*self._initargs))

    def function_for(self, method: str | None, parameters: Any) -> Callable[..., Any]:
        return _apply


class ExecutorCode:
    """The script's named functions and classes go with the code, as do the user's modules, and so keep their state.

    A lambda, a closure or a method goes with each call, as its variables are then.
    """

    def __init__(self, initializer: Callable[..., Any] | None, initargs: tuple[Any, ...], has_files: bool) -> None:
        self._initializer, self._initargs, self._has_files = initializer, initargs, has_files
        self._definitions: list[Any] = []
        #: What the input that is being packed has named, and the code lacks.
        self._unknown: list[Any] = []
        self.captured = self._capture()

    @property
    def name(self) -> str:
        """For people who watch the mesh."""
        functions = [one for one in self._definitions if not isinstance(one, (type, ModuleType))]
        return functions[0].__name__ if functions else "Executor"

    def pack(self, task: tuple[Any, ...], parts: Iterable[object]) -> tuple[bytes, dict[str, memoryview]]:
        """Also returns what it shares with other calls. `captured` may be another afterwards."""
        with leaving_cache_behind():
            if self.captured.changes and self.captured.changes.find():
                self._add([])
            self._unknown = []
            packed, shared = self._packer.pack_sharing(task, parts)
            if self._unknown:
                self._add(self._unknown)
                packed, shared = self._packer.pack_sharing(task, parts)
        return packed, shared

    def _add(self, definitions: list[Any]) -> None:
        """If the capture fails, the code stays as it was."""
        earlier = self._definitions
        # One that the script has defined anew goes, with all that it holds.
        kept = [one for one in earlier if isinstance(one, ModuleType) or found_by_name(one) is one]
        self._definitions = list({id(one): one for one in [*kept, *definitions]}.values())
        try:
            self.captured = self._capture()
        except BaseException:
            self._definitions = earlier
            raise

    def _capture(self) -> Captured:
        tasks = Tasks(self._definitions, self._initializer, self._initargs)
        captured = capture(tasks, [], has_files=self._has_files, is_for_pool=True)
        self._known = set(map(id, self._definitions))
        self._packer = SharingPacker(captured.tokens, self._note)
        self._left_behind = set(captured.tokens.left_behind)
        # A module that an input names goes with the code, so there is nothing to tell of it.
        captured.tokens.left_behind.clear()
        return captured

    def _note(self, value: Any) -> None:
        if isinstance(value, ModuleType):
            is_lacking = value.__name__ in self._left_behind
        elif type(value) in (FunctionType, CachedFunction) or isinstance(value, type):
            is_of_module = value.__module__ in self._left_behind and found_by_name(value) is value
            is_lacking = is_of_module or is_named_in_script(value)
        else:
            return
        if is_lacking and id(value) not in self._known:
            self._unknown.append(value)


def parts_of(function: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[object]:
    """The values that other calls may have too."""
    parts = [*args, *kwargs.values()]
    if isinstance(function, functools.partial):
        parts += parts_of(function.func, function.args, function.keywords)
    elif inspect.ismethod(function):
        parts.append(function.__self__)
    return parts
