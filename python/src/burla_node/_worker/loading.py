"""Turns a job's code back into its function."""

from __future__ import annotations

import linecache
import os
import pickle
import site
import sys
import tempfile
import time
import traceback
import zlib
from pathlib import Path
from typing import Any

from .. import _cbor
from .._debug import debug_for
from .._errors import BurlaError, SerializationError
from .._frames import Message

_debug = debug_for("worker")

_CODE_VERSION = 1
_MAX_TEXT_CHARS = 100_000
#: As spec/values.md numbers them.
BUFFER, _ERROR, _DETAILED = 17, 18, 20
_HIDDEN, _SHOWN = 6, 7


def _put_first(folders: list[str]) -> None:
    """Also for programs that the function starts."""
    for folder in folders:
        site.addsitedir(folder)
    sys.path[:] = [*folders, *(entry for entry in sys.path if entry not in folders)]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*folders, os.environ.get("PYTHONPATH")]))


class LoadedJob:
    def __init__(self, terms: Message) -> None:
        self.terms = terms
        os.environ.update(terms["env"])
        time.tzset()
        self._code = _cbor.loads(terms["payload"] or Path(terms["codeFile"]).read_bytes())
        if self._code["version"] != _CODE_VERSION:
            raise BurlaError(f"the code has format {self._code['version']}, from a newer burla-node")
        self._dir = tempfile.mkdtemp(prefix=".modules-", dir=os.environ.get("BURLA_SCRATCH"))
        for name, content in _cbor.loads(zlib.decompress(self._code["files"])).items():
            Path(self._dir, name).parent.mkdir(parents=True, exist_ok=True)
            Path(self._dir, name).write_bytes(content)
        _put_first([self._dir, *terms["packageDirs"]])
        for file, lines in self._code["lines"].items():
            text = [lines.get(str(number), "\n") for number in range(1, max(map(int, lines), default=0) + 1)]
            linecache.cache[file] = (0, None, text, file)

    def revive(self) -> None:
        """This runs the user's own modules, which may raise anything."""
        from .._values import Packer, shipped_classes

        self.packer = Packer({})
        entry = pickle.loads(self._code.pop("entry"))
        self._classes: dict[str, type]
        self.function, self._classes = entry if self._code["hasClasses"] else (entry, {})
        shipped_classes.update(self._classes)
        # A detached job is read by scripts that do not have these classes.
        self.packer = Packer(
            {} if self.terms.get("detached") else {kind: token for token, kind in self._classes.items()}
        )

    def traceback_of(self, error: BaseException) -> str:
        """With the paths that the user's files have on the client."""
        frames = error.__traceback__
        while frames and Path(frames.tb_frame.f_code.co_filename).parent == Path(__file__).parent:
            frames = frames.tb_next
        text = "".join(traceback.format_exception(type(error), error, frames))
        for name, origin in self._code["origins"].items():
            text = text.replace(os.path.join(self._dir, name), os.path.join(origin, name))
        return text[-_MAX_TEXT_CHARS:]

    def encode_error(self, error: BaseException) -> bytes:
        """As a JavaScript error, so that `burla-node jobs` can show it."""
        text = self.traceback_of(error)
        try:
            message = str(error)[:_MAX_TEXT_CHARS]
        except Exception as cause:
            _debug("cannot read the message of a %s: %s", type(error).__name__, cause)
            message = ""
        if isinstance(error, ModuleNotFoundError):
            text += (
                f"To have it sent to the workers, install it here, and write `import {error.name}` in the function.\n"
            )
        fields: list[Any] = ["name", _HIDDEN, type(error).__name__, "message", _HIDDEN, message, "stack", _HIDDEN, text]
        is_ours = type(error) is SerializationError
        data = None if is_ours else self.packer.exception_to_pickle(error)
        fields += ["pickle", _SHOWN, [BUFFER, data]] if data else []
        kind = [_ERROR, "SerializationError" if is_ours else "Error"]
        return _cbor.dumps([_DETAILED, kind, _cbor.UNDEFINED, fields, _cbor.UNDEFINED, 0])
