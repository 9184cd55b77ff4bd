"""Sees each import begin and end, whichever finder serves it."""

from __future__ import annotations

import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from ..._frames import Message

#: Warnings pass over the frames of this file when they look for the line to blame.
_MACHINERY_FILE = "<frozen importlib._bootstrap>"
_machinery: Any = sys.modules["_frozen_importlib"]
_PYTHONS_OWN = _machinery._find_and_load


def is_imported(module: str) -> bool:
    """To its end."""
    found = sys.modules.get(module)
    return found is not None and not getattr(getattr(found, "__spec__", None), "_initializing", False)


class _InThread(threading.local):
    #: How many imports of modules other than the user's own are under way.
    packages = 0


class Imports:
    def __init__(
        self,
        lists: list[Message],
        undo_later: Callable[[ExitStack, bool], None],
        after: Callable[[], None],
        around_package: Callable[[str], AbstractContextManager[object]],
    ) -> None:
        """`lists` have the modules that the script has imported. `after` is called when any import has succeeded.

        `undo_later` is called as the outermost import of one of those begins, with whether it is the user's own.
        `around_package` is entered for the outermost import of anything but the script's own modules.
        """
        self._undo_later, self._after, self._around_package = undo_later, after, around_package
        self._installed, self.own = (
            {name for one in lists for name in zlib.decompress(one[origin]).decode().split()}
            for origin in ("installed", "own")
        )
        self._thread = _InThread()
        #: Imports, in all threads, that the script has made before. `_undo` is empty whenever this is 0.
        self._repeating = 0
        self._undo = ExitStack()
        self._lock = threading.RLock()

    def is_repeating(self) -> bool:
        return self._repeating > 0

    def is_in_package(self) -> bool:
        """A package that is half imported cannot be set up, nor added to."""
        return self._thread.packages > 0

    @contextmanager
    def repeating(self) -> Iterator[None]:
        self._begin_repeating(is_own=True)
        try:
            yield
        finally:
            self._end_repeating()

    def _begin_repeating(self, is_own: bool) -> None:
        with self._lock:
            self._repeating += 1
            if self._repeating == 1:
                self._undo_later(self._undo, is_own)

    def _end_repeating(self) -> None:
        with self._lock:
            try:
                if self._repeating == 1:
                    self._undo.close()
            finally:
                self._repeating -= 1

    def install(self) -> None:
        """Both the statement and `import_module` look this function up by its name each time."""
        original = _PYTHONS_OWN

        def _find_and_load(name: str, *rest: Any, **options: Any) -> Any:
            if name in sys.modules:
                return original(name, *rest, **options)
            is_own = name in self.own
            is_repeated = is_own or name in self._installed
            if is_repeated:
                self._begin_repeating(is_own)
            around = nullcontext() if is_own or self.is_in_package() else self._around_package(name)
            self._thread.packages += not is_own
            try:
                with around:
                    module = original(name, *rest, **options)
            finally:
                self._thread.packages -= not is_own
                if is_repeated:
                    self._end_repeating()
            self._after()
            return module

        _find_and_load.__code__ = _find_and_load.__code__.replace(co_filename=_MACHINERY_FILE)
        _machinery._find_and_load = _find_and_load

    def uninstall(self) -> None:
        _machinery._find_and_load = _PYTHONS_OWN
