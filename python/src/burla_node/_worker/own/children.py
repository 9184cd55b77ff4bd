"""Lets the processes that `multiprocessing` spawns from a call have the worker's `__main__` and modules."""

from __future__ import annotations

import os
import pickle
from importlib.machinery import ModuleSpec
from typing import Any

from ... import _cbor
from ..._debug import debug_for
from ..._frames import Message
from ..._script import arrivals
from ..._values import Pickler
from ..paths.hook import unwatched
from ..paths.strays import OWN_PREFIX

_debug = debug_for("worker")

#: Names the file in which a child finds the job's code.
PARCEL_VARIABLE = "BURLA_MAIN_FILE"
#: Larger code goes to that file at once, so that a worker does not hold it twice.
_MAX_HELD_BYTES = 8 * 2**20
_CHILD_MODULE = "burla_node._worker.child_main"


def _write(file: str, data: bytes) -> None:
    """A child may be reading the one that is there."""
    with unwatched:
        with open(f"{file}.new", "wb") as stream:
            stream.write(data)
        os.replace(f"{file}.new", file)


class MainSpec(ModuleSpec):
    """`multiprocessing` reads this name before it starts a process, which then runs the module of that name."""

    def __init__(self, code: Message) -> None:
        super().__init__(_CHILD_MODULE, None)
        self._package: str = code["script"].get("package") or ""
        #: None once it is in the file.
        self._code: Message | None = {name: code[name] for name in ("modules", "script", "entry")}
        self._file = ""
        self._late: dict[str, Any] = {}
        if len(code["entry"]) > _MAX_HELD_BYTES:
            self._write_parcel()

    @property
    def parent(self) -> str:
        """For the script's relative imports."""
        return self._package

    @property
    def name(self) -> str:
        self._write_parcel()
        return _CHILD_MODULE

    @name.setter
    def name(self, _: str) -> None:
        """The base class sets it."""

    def _write_parcel(self) -> None:
        try:
            if self._code is not None:
                self._write_code(self._code)
                self._code = None
            if arrivals.late != self._late:
                self._late = dict(arrivals.late)
                _write(f"{self._file}.late", Pickler().to_pickle(self._late))
        except (OSError, TypeError, ValueError, pickle.PicklingError) as error:
            _debug("cannot leave the job's code for the processes that it starts: %s", error)

    def _write_code(self, code: Message) -> None:
        import tempfile

        folder = os.environ.get("BURLA_SCRATCH") or tempfile.gettempdir()
        self._file = os.path.join(folder, f"{OWN_PREFIX}main-{os.urandom(4).hex()}")
        _write(self._file, _cbor.dumps(code))
        os.environ[PARCEL_VARIABLE] = self._file
