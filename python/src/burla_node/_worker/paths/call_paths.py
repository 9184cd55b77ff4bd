"""Makes a function's paths mean what they mean to its script, and notes where they do not."""

from __future__ import annotations

import os
import re
import stat
import threading
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from ..._debug import debug_for
from ..._frames import Message
from ..._mentions import is_glob, mentions_in
from ..._volume import DEFAULT_MOUNT
from ..environment.entering import Environment
from ..pipe import Pipe
from .callers import is_machinery_asking
from .hook import unwatched
from .module_paths import ModulePaths, Use
from .path_map import PathMap, is_at_or_under
from .stand_ins import stats_behind
from .strays import StrayFiles

_debug = debug_for("worker")

_MOUNT_PARENT = os.path.dirname(DEFAULT_MOUNT)
_SAYS_MISSING = r"(?i)no such|not (be )?found|not exist|n't exist|missing|(not|n't|unable to|failed to|error) open"


class Copy(Protocol):
    """A worker's copy of the script's folder."""

    appended: set[str]

    def bring(self, texts: list[str], is_exact: bool) -> list[str]: ...


class Place(NamedTuple):
    """What a path that a function has given stands for. Both paths are absolute."""

    #: As the script knows it.
    path: str
    real: str
    #: The path as it was given would lead somewhere else.
    is_detour: bool
    #: Given for a stand-in: what its file looks like.
    looks: os.stat_result | None = None


def look_at(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        _debug("%s counts as missing: %s", path, error)
        return None


def _absolute(folder: str, name: str) -> str:
    path = os.path.normpath(name if name.startswith("/") else f"{folder}/{name}")
    # `normpath` keeps two slashes at the start.
    return path[1:] if path.startswith("//") else path


class CallPaths:
    def __init__(self, terms: Message, pipe: Pipe, environment: Environment, copy: Copy | None) -> None:
        """Before any of the user's code runs, and before the hooks."""
        self._pipe, self._copy = pipe, copy
        self.modules = ModulePaths(environment)
        self.map = PathMap(terms["mapped"], terms["own"])
        self._real_cwd = os.getcwd
        cwd: str | None = terms.get("cwd")
        self._root: str | None = terms.get("root")
        self._has_shared: bool = terms["hasShared"]
        #: Where calls run, if that is not the script's folder.
        self._scratch = os.getcwd() if cwd is None else None
        #: Calls run in the script's own folder, so what they miss it misses too.
        self._is_in_place = cwd is not None and self._root is None
        self._folder = self._root or cwd or os.getcwd()
        self.strays = StrayFiles(pipe, self._scratch)
        #: Sends what calls have returned so far.
        self.flush: Callable[[], None] = lambda: None
        if cwd is not None:
            os.chdir(cwd)

    def before(self, given: str, use: Use) -> Place:
        """Ahead of one use of a path. It fetches the file, if that use needs it."""
        place = self._locate(given)
        path, real = place.path, place.real
        if not self._has_shared:
            self._check_shared(DEFAULT_MOUNT if use == "makes" and path == _MOUNT_PARENT else path)
        if use in ("writes", "edits") and "__pycache__" not in path:
            if on_client := self.modules.on_client(path):
                self.strays.note_written(real, on_client)
            elif self._is_beside_copy(path, given):
                self.strays.note_written(real, path)
        if self.modules.has(path):
            return Place(path, real, False, self.modules.before(path, use))
        if self.is_in_copy(path):
            with unwatched:
                return self._in_copy(place, use)
        below = None if self.map.is_empty or use not in ("looks", "makes") else self.map.folder_below(path)
        if below is None:
            return place
        # A mount would have made the folders that lead to it.
        with unwatched:
            return place if look_at(real) else Place(path, below, True)

    def is_in_copy(self, path: str) -> bool:
        return self._root is not None and is_at_or_under(self._root, path)

    def may_have_stand_ins(self, folder: str) -> bool:
        return self.is_in_copy(folder) or self.modules.on_client(folder) is not None

    def note_missing(self, place: Place, use: Use) -> None:
        """After a use that has found no file."""
        if self._is_as_on_client(place.path) or is_machinery_asking():
            return
        with unwatched:
            if use in ("writes", "edits") and not look_at(os.path.dirname(place.real)):
                self._note("missed", os.path.dirname(place.path))
            if use not in ("writes", "makes", "removes") and not look_at(place.real):
                self._note("missed", place.path)

    def note_listing(self, place: Place) -> None:
        is_in_place_of_folder = place.path == self._scratch
        if is_in_place_of_folder and not self._is_in_place and not is_machinery_asking():
            self._note("missed", place.path)

    def name_in_errors(self, place: Place, given: str) -> str:
        return self.modules.on_client(place.path) or given

    def before_spawn(self, texts: list[str], cwd: str) -> None:
        """`texts` are the program and its arguments, or a shell's script."""
        folder = self._locate(cwd).path
        wanted = []
        with unwatched:
            for name in dict.fromkeys([".", *(name for text in texts for name in mentions_in(text))]):
                path = self.map.to_scripts(_absolute(folder, name))
                self._check_shared(path)
                if self.modules.has(path):
                    self.modules.bring_all_at(path)
                if self._is_in_place:
                    continue
                stats = look_at(self.map.to_real(path))
                if stats is None:
                    self._note_mentioned(path, name)
                    may_lack_content = is_glob(name)
                else:
                    is_named_folder = stat.S_ISDIR(stats.st_mode) and name not in (".", "/")
                    may_lack_content = is_named_folder or stat.S_ISLNK(stats.st_mode)
                if may_lack_content and self.is_in_copy(path):
                    wanted.append(path)
            if wanted and self._copy:
                self._copy.bring(wanted, is_exact=False)

    def note_failure(self, complaint: str) -> None:
        """An extension or another program says only in words which file it has missed."""
        # The function's own errors name files too, which it may well have read.
        says_missing = re.search(_SAYS_MISSING, complaint) is not None
        with unwatched:
            for name in mentions_in(complaint):
                path, real, is_detour, _ = self._locate(name)
                self._check_shared(path)
                if self._is_in_place:
                    continue
                is_there = look_at(real) is not None
                if not is_there:
                    self._note_mentioned(path, name)
                is_hooked = is_detour and name.startswith("/")
                if says_missing and is_hooked and (is_there or look_at(os.path.dirname(real))):
                    self.strays.note("unmapped", path)

    def _is_as_on_client(self, path: str) -> bool:
        return self._is_in_place and not self.modules.has(path)

    def _is_beside_copy(self, path: str, given: str) -> bool:
        """As `../results` is. Programs keep their own files in dot folders and temporary ones."""
        if self._root is None or self.is_in_copy(path) or "/." in path:
            return False
        parent = os.path.dirname(self._root)
        is_near = is_at_or_under(parent, path) and not is_at_or_under(parent, os.environ.get("TMPDIR", "/tmp"))
        return given.startswith("..") or is_near

    def _locate(self, given: str) -> Place:
        cwd = "" if given.startswith("/") else self._real_cwd()
        reached = _absolute(cwd, given)
        if self.map.is_empty:
            return Place(reached, reached, False)
        path = self.map.to_scripts(_absolute(self.map.to_scripts(cwd), given))
        real = self.map.to_real(path)
        return Place(path, real, real != reached)

    def _in_copy(self, place: Place, use: Use) -> Place:
        path, real = place.path, place.real
        stats = look_at(real)
        if stats is None and use == "edits" and self._copy:
            # The script may have a file there that has not gone with the job, and that must not be replaced.
            self._copy.appended.add(os.path.relpath(path, self._root))
        if stats is None:
            # A package's own data has come with its code, even if `files` leaves it out.
            own = self.modules.copy_of(path) if use in ("reads", "looks") else None
            return Place(path, own, True, self.modules.before(own, use)) if own else place
        looks = stats_behind(real, stats)
        if self._copy and looks and use in ("reads", "edits", "moves"):
            self._copy.bring([path], is_exact=True)
        elif self._copy and use == "moves" and stat.S_ISDIR(stats.st_mode):
            self._copy.bring([path], is_exact=False)
        return Place(path, real, place.is_detour, looks) if use == "looks" else place

    def _check_shared(self, path: str) -> None:
        if self._has_shared or not is_at_or_under(DEFAULT_MOUNT, path):
            return
        is_own_folder = is_at_or_under(DEFAULT_MOUNT, self._folder) and is_at_or_under(self._folder, path)
        if is_own_folder:
            return
        if self._pipe.is_forked:
            # If this fails the call, the worker itself finds the path in it.
            raise RuntimeError(f"{DEFAULT_MOUNT} is not there for a forked process. Name it in the function.")
        if threading.current_thread() is threading.main_thread():
            with unwatched:
                self.flush()
        self._pipe.send({"type": "wants-shared"})
        threading.Event().wait()

    def _note(self, how: Literal["missed", "mentioned"], path: str, end: str = "") -> None:
        """As the script can look it up: relative to its working directory where ours is a scratch folder."""
        if on_client := self.modules.on_client(path):
            self.strays.note(how, on_client + end)
        elif self._is_near_scratch(path):
            self.strays.note(how, os.path.relpath(path, self._scratch) + end)
        else:
            self.strays.note(how, path + end, self.map.to_real(path))

    def _is_near_scratch(self, path: str) -> bool:
        if self._scratch is None:
            return False
        # As `../data` is. But in an image whose working directory is `/app`, every path is that near.
        parent = os.path.dirname(self._scratch)
        return is_at_or_under(self._scratch if parent == "/" else parent, path)

    def _note_mentioned(self, path: str, name: str) -> None:
        self._note("mentioned", path)
        folder = os.path.dirname(path)
        if "/" in name and not look_at(self.map.to_real(folder)):
            self._note("mentioned", folder, "/")
