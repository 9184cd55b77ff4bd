"""Turns a job's code back into its function."""

from __future__ import annotations

import linecache
import os
import threading
import time
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _cbor
from .._debug import debug_for
from .._errors import BurlaError, SerializationError
from .._frames import Message
from .._service import Service
from .cells import BUFFER, ERROR, HIDDEN, SHOWN, with_properties
from .environment.entering import PASSED_ON
from .environment.of_job import enter_environment_of, remove_own_files
from .event_loop import EventLoop
from .paths.call_paths import CallPaths
from .paths.file_hooks import FileHooks
from .paths.hook import hook_early_copies, release_hooks, unwatched
from .paths.spawn_hooks import SpawnHooks
from .paths.sqlite_hook import SqliteHook
from .pipe import Pipe
from .project import CallProject
from .reviving import revive_function
from .settings import apply_before_loading

if TYPE_CHECKING:
    from .._values import Packer

_debug = debug_for("worker")

_CODE_VERSION = 2
_MAX_TEXT_CHARS = 100_000
#: A worker that holds more than this part of `func_ram`, beyond what an empty one does, serves no other job.
_EMPTY_WORKER_MB, _KEPT_SHARE_OF_LIMIT = 16, 0.1
_PACKAGE_DIR = os.path.dirname(os.path.dirname(__file__))
#: Where the frames are that lead to a call of the user's function.
_BEFORE_THE_FUNCTION = (
    *(os.path.join(_PACKAGE_DIR, name) for name in ("_worker", "_app", "_executor")),
    os.path.join(os.path.dirname(os.__file__), "asyncio"),
)
_HOOKS_DIR = os.path.join(os.path.dirname(__file__), "paths", "")


def _resident_mb() -> float:
    """Without mapped files. Zero but on Linux, where alone a worker's memory is limited."""
    with unwatched:
        status = Path("/proc/self/statm")
        pages = list(map(int, status.read_text().split())) if status.exists() else [0, 0, 0]
    return (pages[1] - pages[2]) * os.sysconf("SC_PAGE_SIZE") / 2**20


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
        #: Given for a pool.
        self.service: Service | None = None
        self.loop = EventLoop()
        self._packers = threading.local()
        self._tokens: dict[Any, str] = {}
        os.environ.update(terms["env"])
        time.tzset()
        self._code = _cbor.loads(terms["payload"] or Path(terms["codeFile"]).read_bytes())
        if self._code["version"] > _CODE_VERSION:
            raise BurlaError(f"the code has format {self._code['version']}, from a newer burla-node")
        self._first_cwd = os.getcwd()
        #: As they were before the job set them for the programs that it starts.
        self._replaced = {name: os.environ.get(name) for name in PASSED_ON}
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
        from .._values import shipped_classes

        settings = self._code.get("settings")
        self._setup = apply_before_loading(settings, self.terms, self.paths.strays)
        self.function, self._classes = revive_function(self._code, self.paths.modules)
        shipped_classes.update(self._classes)
        if self._setup:
            self._setup.after_loading()
        self._tokens = {kind: token for token, kind in self._classes.items()}
        self._packers = threading.local()
        self.service = self.function if isinstance(self.function, Service) else None

    @property
    def packer(self) -> Packer:
        """Each thread has its own."""
        if not hasattr(self._packers, "packer"):
            self._packers.packer = self._make_packer()
        packer: Packer = self._packers.packer
        return packer

    def _make_packer(self) -> Packer:
        from .._values import Packer

        is_for_other_python = self.service is not None and self.service.is_for_other_python
        # A detached job is read by scripts that do not have this job's tokens.
        if not (self.terms.get("detached") or is_for_other_python):
            return Packer(self._tokens)
        from .._own_classes import PortablePacker

        return PortablePacker()

    def lasting_part(self) -> str | None:
        """What would be left of the job after `unload`, as far as that can be told beforehand."""
        from .leaving import users_code

        if self.service:
            return "a pool"
        if not self._setup:
            return "code of version 1"
        limit_mb = self.terms.get("ramLimitMb")
        if limit_mb and _resident_mb() - _EMPTY_WORKER_MB > limit_mb * _KEPT_SHARE_OF_LIMIT:
            return "memory that would count against the next function"
        return self._setup.lasting_part() or users_code.lasting_part()

    def unload(self) -> bool:
        """Returns whether the process is fit for another job. The job cannot go on in either case."""
        from .leaving import users_code

        assert self._setup
        self._setup.undo()
        marks = users_code.take_out()
        self._environment.leave()
        release_hooks()
        for name, value in self._replaced.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
        os.chdir(self._first_cwd)
        remove_own_files()
        linecache.clearcache()
        # The last shard, and the hooks' owners, may be about for a moment longer.
        vars(self).clear()
        return users_code.is_gone(marks)

    def traceback_of(self, error: BaseException) -> str:
        """With the paths that the user's files have on the client."""
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename.startswith(_BEFORE_THE_FUNCTION):
            frames = frames.tb_next
        report = traceback.TracebackException(type(error), error, frames)
        _drop_hook_frames(report)
        return self._environment.files.in_scripts_words("".join(report.format()))[-_MAX_TEXT_CHARS:]

    def hint_for(self, error: BaseException) -> str | None:
        if not isinstance(error, ModuleNotFoundError):
            return None
        if self._environment.has_own_packages:
            return "A function with an Image has only the packages of that, so add this one with pip_install."
        if self._environment.is_in_container:
            return "A compiled package of conda's, of the system's or for another platform has to be in the image."
        return None

    def encode_error(self, error: BaseException) -> bytes:
        """As a JavaScript error, so that `burla-node jobs` can show it."""
        text = self.traceback_of(error)
        try:
            message = str(error)[:_MAX_TEXT_CHARS]
        except Exception as cause:
            _debug("cannot read the message of a %s: %s", type(error).__name__, cause)
            message = ""
        text += f"{hint}\n" if (hint := self.hint_for(error)) else ""
        fields: list[Any] = ["name", HIDDEN, type(error).__name__, "message", HIDDEN, message, "stack", HIDDEN, text]
        is_ours = type(error) is SerializationError
        data = None if is_ours else self.packer.exception_to_pickle(error)
        fields += ["pickle", SHOWN, [BUFFER, data]] if data else []
        kind = [ERROR, "SerializationError" if is_ours else "Error"]
        return _cbor.dumps(with_properties(kind, fields))
