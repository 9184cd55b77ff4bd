"""A worker sees the arguments of each program that its function starts, and can change them."""

from __future__ import annotations

import _posixsubprocess
import os
import posix
from collections.abc import Callable
from typing import Any

from .call_paths import CallPaths
from .hook import hook

Original = Callable[..., Any]


class SpawnHooks:
    """They are below `subprocess`, whose results and errors so keep the script's paths."""

    def __init__(self, paths: CallPaths) -> None:
        self._paths = paths

    def install(self) -> None:
        hook("fork_exec", (_posixsubprocess,), self._fork_exec)
        hook("system", (posix, os), self._system)
        for name in ("posix_spawn", "posix_spawnp", "execv", "execve"):
            hook(name, (posix, os), self._spawn)

    def _fork_exec(self, original: Original, /, argv: Any, programs: Any, *rest: Any) -> Any:
        closes_descriptors, kept, cwd, *others = rest
        self._see(argv or [], cwd)
        real_cwd = cwd and self._paths.before(os.fsdecode(cwd), "lists")
        if real_cwd and real_cwd.is_detour:
            cwd = real_cwd.real
        real_programs = tuple(map(self._changed, programs))
        return original(argv and list(map(self._changed, argv)), real_programs, closes_descriptors, kept, cwd, *others)

    def _system(self, original: Original, /, command: Any) -> Any:
        self._see([command], None)
        return original(self._changed(command))

    def _spawn(self, original: Original, /, path: Any, argv: Any, *args: Any, **options: Any) -> Any:
        self._see([path, *argv], None)
        try:
            return original(self._changed(path), list(map(self._changed, argv)), *args, **options)
        except OSError as error:
            if error.filename is not None:
                error.filename = path
            raise

    def _see(self, arguments: Any, cwd: Any) -> None:
        texts = [os.fsdecode(one) for one in arguments if isinstance(one, (str, bytes, os.PathLike))]
        self._paths.before_spawn(texts, os.fsdecode(cwd or "."))

    def _changed(self, argument: Any) -> Any:
        if self._paths.map.is_empty or not isinstance(argument, (str, bytes, os.PathLike)):
            return argument
        return os.fsencode(self._paths.map.text_to_real(os.fsdecode(argument)))
