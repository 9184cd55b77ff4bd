"""A worker's copy of the script's folder. Its node fills it, and is told which files of a large one are wanted."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from .._link import notify
from .._mentions import strings_in
from .pipe import Pipe

#: Its name among a worker's volumes.
PROJECT = ".project"
_MAX_STRINGS_PER_INPUT = 1000


class CallProject:
    def __init__(self, ask: Callable[..., Any], pipe: Pipe) -> None:
        self._ask, self._pipe = ask, pipe
        #: Some files are here only once they are asked for.
        self.is_lazy = False
        #: By the running call: the paths that it has opened to add to, and that were not there.
        self.appended: set[str] = set()
        self._has_told_of_restart = False

    def open(self) -> None:
        self.is_lazy = self._ask(op="show") is True

    def take_appended(self) -> list[str]:
        paths = list(self.appended)
        self.appended.clear()
        return paths

    def need(self, inputs: list[object]) -> int:
        """Returns how many of these inputs have their files here, which is at least the first."""
        names = [strings_in(one, _MAX_STRINGS_PER_INPUT, with_numbers=True) for one in inputs]
        return int(self._ask(op="need", names=names))

    def bring(self, texts: list[str], is_exact: bool) -> list[str]:
        """Returns the paths of the files that have come.

        A forked process cannot ask. It fails on the stand-in, and its error has the call start again.
        """
        if self._pipe.is_forked or not (is_exact or self.is_lazy):
            return []
        return list(self._ask(op="bring", texts=texts, isExact=is_exact))

    def bring_named_in(self, complaint: str) -> bool:
        """No hook sees what an extension or another program opens. Returns whether a file that it names has come."""
        paths = self.bring([complaint], is_exact=True)
        if paths and not self._has_told_of_restart:
            self._has_told_of_restart = True
            notify(
                f"a call has failed for want of {json.dumps(min(paths), ensure_ascii=False)}, and starts again "
                "now that it is here. To spare it that, put the path in its input."
            )
        return bool(paths)
