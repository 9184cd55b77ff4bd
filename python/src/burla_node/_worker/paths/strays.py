"""Tells the script which files calls have looked for in vain or left in a scratch folder, and what else they lack."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from typing import Literal

from ..._call import running
from ..._debug import debug_for
from ..pipe import Pipe
from .hook import unwatched

_debug = debug_for("worker")

#: Only the script can tell which of them it has, so it has to hear of many.
_MAX_MISSED = 100_000
_MAX_LEFT = 20
_MAX_NAME_CHARS = 4096
OWN_PREFIX = ".burla-"

How = Literal["missed", "mentioned", "unmapped", "left"]


class StrayFiles:
    def __init__(self, pipe: Pipe, scratch: str | None) -> None:
        """Before any of the user's code runs. Without `scratch`, what calls write is kept."""
        self._pipe, self._scratch = pipe, scratch
        self._known: set[tuple[How, str]] = set()
        #: Any thread may add to it.
        self._unsent: list[tuple[How, str]] = []
        #: Of those, the ones that are no news if a file appears at this path after all.
        self._awaited: list[tuple[How, str, str]] = []
        #: By path: the files that calls have written elsewhere in vain, with their names on the client.
        self._written: dict[str, str] = {}
        self._left_count = 0
        #: What the scratch folder had before the first call, as an image's working directory may.
        self._before = set(self._names_in_scratch())
        #: Each is called ahead of a report, and may have a notice for it.
        self.before_sending: list[Callable[[], None]] = []
        #: The variables that have been read in vain, and the job of a queue that was last told of them.
        self._reads: list[dict[str, str]] = []
        self._told_job: str | None = None

    def send_notice(self, text: str) -> None:
        """The script says each once."""
        self._send_at_once({"notices": [text[:_MAX_NAME_CHARS]]})

    def send_variable(self, name: str, by: str) -> None:
        """At once, since the lack of a variable often makes a call hang or end its process."""
        self._reads.append({"name": name, "by": by})
        self._told_job = running.get().part_job
        self._send_at_once({"variables": self._reads[-1:]})

    def _send_at_once(self, news: dict[str, object]) -> None:
        if self._pipe.is_forked:
            _debug("a forked process cannot tell the script of %s", news)
            return
        strays = {"missed": [], "mentioned": [], "unmapped": [], "left": [], **news}
        self._pipe.send({"type": "strays", "shard": running.get().shard}, json.dumps(strays).encode())

    def note(self, how: How, name: str, real: str | None = None) -> None:
        is_one_too_many = how != "left" and len(self._known) >= _MAX_MISSED
        if (how, name) in self._known or is_one_too_many or len(name) > _MAX_NAME_CHARS:
            return
        self._known.add((how, name))
        self._unsent.append((how, name))
        if real is not None:
            self._awaited.append((how, name, real))

    def note_written(self, real: str, name: str) -> None:
        """For a file outside the scratch folder that nobody gets either."""
        if len(self._written) < _MAX_LEFT:
            self._written[real] = name

    def withdraw_found(self) -> None:
        """A file that a call has looked for, and then made or waited for, is not one that it lacks."""
        if not self._awaited:
            return
        awaited, self._awaited = self._awaited, []
        with unwatched:
            found = {(how, name) for how, name, real in awaited if os.path.lexists(real)}
        if found:
            self._unsent[:] = [one for one in self._unsent if one not in found]
            self._known -= found

    def find_left(self) -> None:
        """Only between calls, since one that is running may be about to remove its files."""
        if self._left_count >= _MAX_LEFT:
            return
        with unwatched:
            for path in self._files_in_scratch():
                if ("left", path) not in self._known:
                    self._left_count += 1
                    self.note("left", path)
                if self._left_count >= _MAX_LEFT:
                    return

    def send(self, shard: int | None) -> None:
        """Ahead of each report, since the last may end the job."""
        for look in self.before_sending:
            look()
        if self._reads and self._told_job != running.get().part_job:
            # Another detached job of the same queue has another reader.
            self._told_job = running.get().part_job
            self._send_at_once({"variables": self._reads})
        self.withdraw_found()
        count = len(self._unsent)
        if count == 0:
            return
        names: dict[How, list[str]] = {"missed": [], "mentioned": [], "unmapped": [], "left": []}
        for how, name in self._unsent[:count]:
            names[how].append(name)
        del self._unsent[:count]
        self._pipe.send({"type": "strays", "shard": shard}, json.dumps(names).encode())

    def _files_in_scratch(self) -> Iterator[str]:
        yield from (name for real, name in list(self._written.items()) if os.path.lexists(real))
        for name in self._names_in_scratch():
            if name in self._before or name.startswith(OWN_PREFIX) or name == "__pycache__":
                continue
            path = os.path.join(self._scratch or "", name)
            if os.path.islink(path) or not os.path.isdir(path):
                yield name
                continue
            for folder, folders, files in os.walk(path, onerror=lambda error: _debug("cannot list: %s", error)):
                folders[:] = [one for one in folders if one != "__pycache__"]
                yield from (os.path.relpath(os.path.join(folder, file), self._scratch) for file in files)

    def _names_in_scratch(self) -> list[str]:
        try:
            return [] if self._scratch is None else os.listdir(self._scratch)
        except OSError as error:
            _debug("cannot read the scratch folder: %s", error)
            return []
