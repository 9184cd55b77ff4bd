"""Turns a job's code back into its function."""

from __future__ import annotations

import linecache
import os
import time
import traceback
from pathlib import Path
from typing import Any

from .. import _cbor
from .._debug import debug_for
from .._errors import BurlaError, SerializationError
from .._frames import Message
from .environment.of_job import enter_environment_of
from .paths.call_paths import CallPaths
from .paths.file_hooks import FileHooks
from .paths.hook import hook_early_copies
from .paths.spawn_hooks import SpawnHooks
from .paths.sqlite_hook import SqliteHook
from .pipe import Pipe
from .project import CallProject
from .reviving import revive_function
from .settings import apply_after_loading, apply_before_loading

_debug = debug_for("worker")

_CODE_VERSION = 2
_MAX_TEXT_CHARS = 100_000
#: As spec/values.md numbers them.
BUFFER, _ERROR, _DETAILED = 17, 18, 20
_HIDDEN, _SHOWN = 6, 7
_HOOKS_DIR = os.path.join(os.path.dirname(__file__), "paths", "")


def _drop_hook_frames(report: traceback.TracebackException | None) -> None:
    """A built-in function has no frames, so neither have the hooks that replace one."""
    unread = [report]
    for one in unread:
        if one is not None:
            one.stack[:] = [frame for frame in one.stack if not frame.filename.startswith(_HOOKS_DIR)]
            unread += [one.__cause__, one.__context__]


class LoadedJob:
    def __init__(self, terms: Message, pipe: Pipe, project: CallProject | None) -> None:
        self.terms = terms
        os.environ.update(terms["env"])
        time.tzset()
        self._code = _cbor.loads(terms["payload"] or Path(terms["codeFile"]).read_bytes())
        if self._code["version"] > _CODE_VERSION:
            raise BurlaError(f"the code has format {self._code['version']}, from a newer burla-node")
        self._environment = enter_environment_of(terms, self._code)
        for file, lines in self._code["lines"].items():
            text = [lines.get(str(number), "\n") for number in range(1, max(map(int, lines), default=0) + 1)]
            linecache.cache[file] = (0, None, text, file)
        self.paths = CallPaths(terms["paths"], pipe, self._environment, project)
        FileHooks(self.paths).install()
        SpawnHooks(self.paths).install()
        SqliteHook(self.paths).install()
        hook_early_copies()

    def revive(self) -> None:
        """This runs the user's own modules, which may raise anything."""
        from .._values import Packer, shipped_classes

        self.packer = Packer({})
        settings = self._code.get("settings")
        apply_before_loading(settings, self.terms, self.paths.strays)
        self.function, self._classes = revive_function(self._code, self.paths.modules)
        shipped_classes.update(self._classes)
        apply_after_loading(settings, self.paths.strays)
        # A detached job is read by scripts that do not have these classes.
        self.packer = Packer(
            {} if self.terms.get("detached") else {kind: token for token, kind in self._classes.items()}
        )

    def traceback_of(self, error: BaseException) -> str:
        """With the paths that the user's files have on the client."""
        frames = error.__traceback__
        while frames and Path(frames.tb_frame.f_code.co_filename).parent == Path(__file__).parent:
            frames = frames.tb_next
        report = traceback.TracebackException(type(error), error, frames)
        _drop_hook_frames(report)
        return self._environment.files.in_scripts_words("".join(report.format()))[-_MAX_TEXT_CHARS:]

    def encode_error(self, error: BaseException) -> bytes:
        """As a JavaScript error, so that `burla-node jobs` can show it."""
        text = self.traceback_of(error)
        try:
            message = str(error)[:_MAX_TEXT_CHARS]
        except Exception as cause:
            _debug("cannot read the message of a %s: %s", type(error).__name__, cause)
            message = ""
        if isinstance(error, ModuleNotFoundError) and self._environment.is_in_container:
            text += "A compiled package of conda's, of the system's or for another platform has to be in the image.\n"
        fields: list[Any] = ["name", _HIDDEN, type(error).__name__, "message", _HIDDEN, message, "stack", _HIDDEN, text]
        is_ours = type(error) is SerializationError
        data = None if is_ours else self.packer.exception_to_pickle(error)
        fields += ["pickle", _SHOWN, [BUFFER, data]] if data else []
        kind = [_ERROR, "SerializationError" if is_ours else "Error"]
        return _cbor.dumps([_DETAILED, kind, _cbor.UNDEFINED, fields, _cbor.UNDEFINED, 0])
