"""What the function prints goes by the daemon's pipe, so that each line names its input."""

from __future__ import annotations

import io
import os
import sys
from typing import Any

from .._call import running
from .pipe import Pipe

_PIECE_BYTES = 64 * 1024


class _Output(io.RawIOBase):
    def __init__(self, pipe: Pipe, stream: str, descriptor: int) -> None:
        self.name = f"<{stream}>"
        self._pipe, self._stream, self._descriptor = pipe, stream, descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        whole = bytes(data)
        index = None if running.input_index is None else running.index
        for start in range(0, len(whole), _PIECE_BYTES):
            piece = whole[start : start + _PIECE_BYTES]
            if self._pipe.is_forked:
                os.write(self._descriptor, piece)
            else:
                self._pipe.send({"type": "output", "index": index, "stream": self._stream}, piece)
        return len(whole)


def redirect_output(pipe: Pipe) -> None:
    for descriptor, stream in enumerate(("stdout", "stderr"), 1):
        raw: Any = _Output(pipe, stream, descriptor)
        setattr(sys, stream, io.TextIOWrapper(raw, "utf-8", "backslashreplace", write_through=True))
