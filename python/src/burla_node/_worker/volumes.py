"""Volumes as a function has them: folders that its node fills, and looks through after each call."""

from __future__ import annotations

import errno
import itertools
import os
import queue
import shutil
import stat
import sys
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from .. import _cbor
from .._call import running
from .._debug import debug_for
from .._errors import ConfigurationError, own_error
from .._frames import Message
from .._link import notify
from .._mentions import mentions_in
from .._volume import Volume
from .named_paths import NamedPaths
from .paths.hook import unwatched
from .paths.path_map import PathMap
from .paths.unshare import DRAFT, draft_beside, unshare
from .pipe import Pipe
from .project import PROJECT, CallProject

_debug = debug_for("worker")


def _path_from(*typed: str) -> str:
    parts = [part for name in typed for part in name.split("/") if part not in ("", ".")]
    path = "/".join(parts)
    if ".." in parts or parts[:1] == [".burla"] or not _is_storable(path):
        raise ConfigurationError(f"{'/'.join(typed)!r} cannot be a name in a volume.")
    return path


def _is_storable(path: str) -> bool:
    encoded = path.encode(errors="replace")
    is_plain = "\\" not in path and "\0" not in path and encoded.decode() == path
    return is_plain and len(encoded) <= 2048 and all(len(part) <= 255 for part in encoded.split(b"/"))


def _add_hint(error: FileNotFoundError, hint: str) -> None:
    """To its `args` too, since those are what is pickled."""
    if error.strerror:
        error.strerror = f"{error.strerror} ({hint[0].lower()}{hint[1:].removesuffix('.')})"
        error.args = (error.errno, error.strerror)
    else:
        error.args = (f"{error}\n{hint}",)


class CallVolumes:
    def __init__(self, terms: Message, paths: Message, pipe: Pipe, is_concurrent: bool) -> None:
        self._terms, self._pipe, self._is_concurrent = terms, pipe, is_concurrent
        self._map = PathMap(paths["mapped"], paths["own"])
        self._ids = itertools.count(1)
        self._waiting: dict[int, queue.SimpleQueue[Message]] = {}
        #: By volume: its folder, and whether that has every file.
        self._opened: dict[str, tuple[str, bool]] = {}
        #: Each folder at which some volume can be reached.
        self._roots: dict[str, str] = {}
        self._named = NamedPaths()
        #: Given if the worker has a copy of the script's folder, which is looked through with the volumes.
        self.project = CallProject(self._ask, pipe) if paths.get("root") else None
        if self.project:
            self._roots[paths["cwd"]] = PROJECT
        if terms["inContainer"]:
            # The node may be another user than the container's, and has to be able to tidy up.
            os.umask(0)
        if self.project or not terms["isInPlace"]:
            sys.addaudithook(self._audit)

    def open_mounted(self) -> None:
        for one in self._terms["mounted"]:
            self._roots[self._map.to_real(one["at"])] = one["name"]
            self._open(Volume(one["name"], one["lazy"]), True)
        if self.project:
            self.project.open()

    def receive(self, payload: bytes) -> None:
        answer = _cbor.loads(payload)
        if (waiter := self._waiting.pop(answer["id"], None)) is not None:
            waiter.put(answer)

    def do(self, volume: Volume, method: str, args: list[Any]) -> Any:
        """A method of `Volume`."""
        if method == "commit":
            return self.commit(volume.name)
        path = _path_from(*(args[1:] if method == "put" else args))
        if method == "list":
            listed = sorted(self._ask(op="list", volume=volume.name, path=path), key=lambda one: str(one["path"]))
            times = [datetime.fromtimestamp(one["modifiedMs"] / 1000, timezone.utc).isoformat() for one in listed]
            return [{**one, "name": one["path"], "modifiedAt": time} for one, time in zip(listed, times)]
        file = os.path.join(self._open(volume, method in ("path", "reload")), path).rstrip("/")
        if method == "put":
            return self._put(args[0], file, has_name=bool(path))
        if method == "remove" and not path and args != ["/"]:
            raise ConfigurationError("remove needs a name. To remove every file, pass '/'.")
        # A reload names no path, or its call would have a right to all that its neighbours write.
        if method != "reload":
            self._note(volume.name, path, is_written=method == "remove")
        if method == "path":
            try:
                os.makedirs(os.path.dirname(file), exist_ok=True)
            except OSError as error:
                # Whatever then uses the path says what is wrong with it.
                _debug("cannot make the folder for %s: %s", file, error)
            return file
        answer = self._ask(op=method, volume=volume.name, path=path)
        return len(answer) if method == "remove" else file

    def commit(self, volume: str | None = None) -> None:
        if self._is_tracking:
            self._ask(op="commit", volume=volume, **self._path_owners(succeeded=True))

    def refresh(self) -> None:
        if self._is_tracking and self._terms["isPool"]:
            is_lazy = self._ask(op="refresh")
            if self.project:
                self.project.is_lazy = is_lazy is True

    def begin(self) -> None:
        """Before a call, which has to be settled or discarded."""
        self._named.begin(running.get().shard)

    def settle(self, succeeded: bool) -> bool:
        """After a call that has returned. Returns whether it has changed any file."""
        return self._settle(succeeded) is True

    def discard(self, error: BaseException) -> BaseException:
        """After a call that has failed. Returns its error, in better words if it has met a file out of reach."""
        gap = self._settle(False)
        if isinstance(error, FileNotFoundError):
            self._name_nearest(error)
        if not (isinstance(gap, str) and isinstance(error, OSError) and error.errno == errno.ELOOP):
            return error
        explained = own_error({"name": "FileNotFoundError", "message": gap})
        explained.__cause__ = error
        return explained

    def keep(self) -> None:
        self._ask(op="keep")

    @property
    def _is_tracking(self) -> bool:
        return self.project is not None or (bool(self._opened) and not self._terms["isInPlace"])

    def _settle(self, succeeded: bool) -> object:
        call = running.get()
        if not succeeded:
            self._named.note_failure(call.shard)
        answer = False
        if self._is_tracking:
            appended = self.project.take_appended() if self.project else None
            owners = self._path_owners(succeeded)
            answer = self._ask(op="settle", succeeded=succeeded, job=call.part_job, appended=appended, **owners)
        # After an error the call is discarded, for which its paths are still needed.
        self._named.end(call.shard)
        return answer

    def _note(self, volume: str, path: str, is_written: bool) -> None:
        self._named.note(running.get().shard, (volume, path, is_written))

    def _path_owners(self, succeeded: bool) -> Message:
        """A neighbour names a path before it writes there. So the node looks first, and hears the owners after."""
        shard = running.get().shard
        look = self._ask(op="look", own=self._named.of(shard)) if self._is_concurrent else None
        own, others, has_neighbours = self._named.owners_for(shard, succeeded)
        beside = None if look is None else {"look": look, "hasNeighbours": has_neighbours}
        return {"own": own, "others": others, "beside": beside}

    def _name_nearest(self, error: FileNotFoundError) -> None:
        """Some libraries, as numpy does, have the path only in the message."""
        has_path = isinstance(error.filename, (str, bytes, os.PathLike))
        names = [os.fsdecode(error.filename)] if has_path else mentions_in(str(error))
        for name in sorted(names, key=len):
            real = self._map.to_real(os.path.abspath(name))
            volume, path = self._place_of(real) or (PROJECT, "")
            if volume != PROJECT and _is_storable(path) and not path.startswith(".burla/"):
                return _add_hint(error, self._ask(op="nearest", volume=volume, path=path))

    def _place_of(self, file: str) -> tuple[str, str] | None:
        """The volume that has a file, and its path in that."""
        root = max((root for root in self._roots if file.startswith(root + os.sep)), key=len, default=None)
        return None if root is None else (self._roots[root], file[len(root) + 1 :])

    def _open(self, volume: Volume, is_whole: bool) -> str:
        is_whole = is_whole and not volume.lazy
        if volume.name not in self._opened or (is_whole and not self._opened[volume.name][1]):
            folder = self._ask(op="open", volume=volume.name, lazy=volume.lazy, isWhole=is_whole)
            self._opened[volume.name], self._roots[folder] = (folder, is_whole), volume.name
        return self._opened[volume.name][0]

    def _put(self, source: str | bytes, target: str, has_name: bool) -> None:
        if isinstance(source, bytes):
            if not has_name:
                raise ConfigurationError("put needs a name for these bytes.")
            Path(draft := draft_beside(target)).write_bytes(source)
            os.replace(draft, target)
        elif os.path.isdir(source):
            for entry in os.scandir(source):
                if entry.is_symlink() or not (entry.is_file() or entry.is_dir()):
                    notify(f"{entry.path!r} is left out: it is no ordinary file.")
                else:
                    self._put(entry.path, os.path.join(target, entry.name), has_name=True)
        else:
            target = target if has_name else os.path.join(target, os.path.basename(source))
            shutil.copyfile(source, draft := draft_beside(target))
            os.chmod(draft, stat.S_IMODE(os.stat(source).st_mode) | 0o644)
            os.replace(draft, target)

    def _audit(self, event: str, args: tuple[Any, ...]) -> None:
        """Python reports each of its own writes before it happens."""
        if event == "open":
            flags = args[2]
            if flags & (os.O_WRONLY | os.O_RDWR):
                self._before_write(args[0], None if flags & os.O_EXCL else not flags & os.O_TRUNC)
        elif event in ("os.truncate", "os.chmod", "os.utime"):
            self._before_write(args[0], True)
        elif event in ("os.rename", "os.remove", "shutil.rmtree"):
            for name in args[: 2 if event == "os.rename" else 1]:
                self._before_write(name, None)

    def _before_write(self, name: object, keeps_content: bool | None) -> None:
        """`keeps_content` is None for what replaces a file, and so does not go through to its other links."""
        if not isinstance(name, (str, bytes, os.PathLike)) or not self._roots:
            return
        with unwatched:
            file = os.path.abspath(os.fsdecode(name))
            place = self._place_of(file)
            if place is None or os.path.basename(file).startswith(DRAFT):
                return
            volume, path = place
            is_direct = volume == self._terms.get("direct")
            if is_direct and _is_storable(path) and not path.startswith(".burla/") and not self._pipe.is_forked:
                self._note(volume, path, is_written=True)
                self._ask(op="writing", volume=volume, path=path)
            is_to_be_told_apart = volume == PROJECT or (self._is_concurrent and _is_storable(path))
            if is_to_be_told_apart and running.get().input_index is not None:
                self._note(volume, path, is_written=True)
            is_own_copy = volume == PROJECT or not (is_direct or self._terms["isInPlace"])
            if keeps_content is not None and is_own_copy:
                unshare(file, keeps_content)

    def _ask(self, **question: Any) -> Any:
        number = next(self._ids)
        waiter = self._waiting[number] = queue.SimpleQueue()
        self._pipe.send({"type": "volume"}, _cbor.dumps({**question, "id": number, "shard": running.get().shard}))
        answer = waiter.get()
        if answer.get("error"):
            raise own_error(answer["error"])
        return answer.get("value")
