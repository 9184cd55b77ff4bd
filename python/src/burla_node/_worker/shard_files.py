"""Gets one shard's calls the files that they need of a large folder, and notes those that they have missed."""

from __future__ import annotations

import pickle
import traceback
from typing import Any

from .. import _cbor
from .._debug import debug_for
from .cells import BUFFER
from .paths import file_hooks
from .paths.call_paths import CallPaths
from .paths.complaints import MAX_RESTARTS, complaint_of
from .project import CallProject

_debug = debug_for("worker")

_MAX_INPUTS_AHEAD = 256
#: A larger input is not unpickled twice just for its names.
_MAX_BYTES_AHEAD = 64 * 1024


def value_of(cell: Any) -> Any:
    """A tree that is no pickle is from HTTP, JavaScript or a schedule."""
    if type(cell) is not bytes:
        return cell
    tree = _cbor.loads(cell)
    if type(tree) is list and tree[0] == BUFFER:
        return pickle.loads(tree[1])
    from .trees import value_of_tree

    return value_of_tree(tree)


def note_failure(paths: CallPaths, error: BaseException) -> None:
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_seen_by_hooks = files[-1:] == [file_hooks.__file__]
    if not is_seen_by_hooks:
        paths.note_failure(complaint_of(error))


class ShardFiles:
    def __init__(self, paths: CallPaths, project: CallProject | None, start: int, cells: list[Any]) -> None:
        self._paths, self._project, self._start, self._cells = paths, project, start, cells
        #: The inputs before this one have had their files fetched.
        self._fetched_until = 0

    def fetch_for(self, index: int, argument: object) -> None:
        """Those of the next inputs come along, since one question costs as much for many files as for one."""
        project = self._project
        if project and project.is_lazy and index >= self._fetched_until:
            self._fetched_until = index + project.need([argument, *self._inputs_after(index)])

    def mends(self, error: BaseException, restarts: int) -> bool:
        """Whether the call has failed for want of a file that is here now. Raises if that cannot be had."""
        complaint = complaint_of(error) if restarts < MAX_RESTARTS else ""
        if self._paths.modules.bring_named_in(complaint):
            return True
        if complaint and self._project and self._project.bring_named_in(self._paths.map.text_to_scripts(complaint)):
            return True
        note_failure(self._paths, error)
        return False

    def _inputs_after(self, index: int) -> list[object]:
        inputs = []
        first = index + 1 - self._start
        try:
            for cell in self._cells[first : first + _MAX_INPUTS_AHEAD]:
                if type(cell) is bytes and len(cell) > _MAX_BYTES_AHEAD:
                    break
                inputs.append(value_of(cell))
        except Exception as error:
            _debug("an input that cannot be unpickled fails in its own turn: %s", error)
        return inputs
