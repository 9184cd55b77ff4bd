"""Puts a function of ours in the place of one of Python's."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType
from typing import Any


class _Unwatched(threading.local):
    """`with unwatched:` is for our own use of files, which must see what is really there."""

    depth = 0

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1


unwatched = _Unwatched()

#: These take some of the functions for their own when they are imported, which may be before there are hooks.
_HOLDERS = (
    *("bz2", "tokenize", "tarfile", "subprocess"),
    *("pathlib._NormalAccessor", "glob._StringGlobber", "tempfile._TemporaryFileCloser"),
)
_CAPABILITIES = (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks, os.supports_effective_ids)


class Hook:
    """Like the built-in that it replaces, it is pickled by name, and does not become a method in a class."""

    def __init__(self, original: Any, instead: Callable[..., Any]) -> None:
        self.__wrapped__ = original
        self.__name__ = self.__qualname__ = str(original.__name__)
        self.__module__ = original.__module__
        self.__doc__ = original.__doc__
        #: None between two jobs.
        self.instead: Callable[..., Any] | None = instead

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        instead = self.instead
        if instead is None or unwatched.depth:
            return self.__wrapped__(*args, **options)
        return instead(self.__wrapped__, *args, **options)

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


#: By the module and name of the function, the innermost first. Packages hold on to them, so the next job gets the same.
_hooks: dict[tuple[str, str], list[Hook]] = {}


def release_hooks() -> None:
    for layers in _hooks.values():
        for layer in layers:
            layer.instead = None


def hook(name: str, owners: tuple[Any, ...], instead: Callable[..., Any]) -> None:
    """`instead` gets the original function, and then the arguments. A function that this system lacks is left out."""
    original = getattr(owners[0], name, None)
    if original is None:
        return
    layers = _hooks.setdefault((owners[0].__name__, name), [])
    if released := next((one for one in layers if one.instead is None), None):
        released.instead = instead
        return
    replacement = Hook(original, instead)
    layers.append(replacement)
    for owner in owners:
        setattr(owner, name, replacement)
    for functions in _CAPABILITIES:
        if original in functions:
            functions.add(replacement)


def _hook_for(value: object) -> Hook | None:
    original = value.__func__ if isinstance(value, staticmethod) else value
    if not isinstance(original, BuiltinFunctionType):
        return None
    current = getattr(sys.modules.get(original.__module__), original.__name__, None)
    return current if isinstance(current, Hook) else None


@functools.cache
def hook_early_copies() -> None:
    """After the last `hook`. Later jobs have the same hooks, so it is done once."""
    for holder_name in _HOLDERS:
        module, _, inner = holder_name.partition(".")
        holder = getattr(sys.modules.get(module), inner, None) if inner else sys.modules.get(module)
        for name, value in list(vars(holder).items()) if holder else ():
            if replacement := _hook_for(value):
                setattr(holder, name, replacement)
            elif inner and isinstance(value, FunctionType) and value.__defaults__:
                value.__defaults__ = tuple(_hook_for(one) or one for one in value.__defaults__)
