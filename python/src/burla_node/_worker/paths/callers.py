"""Tells the files that a function wants from those that Python looks for by itself."""

from __future__ import annotations

import os
import sys
from types import FrameType

_STANDARD_DIR = os.path.dirname(os.__file__)
_MACHINERY = {
    *("importlib", "_frozen_importlib", "_frozen_importlib_external", "zipimport", "pkgutil", "site", "sysconfig"),
    *("linecache", "traceback", "inspect", "warnings", "tempfile", "mimetypes", "gettext", "ctypes", "platform"),
}
#: They try each part of a path, or each folder of a list, and expect some to be missing.
_PROBES = {"realpath", "resolve", "makedirs", "which", "_samefile"}


def _callers_in_python() -> list[FrameType]:
    """The frames of the standard library between the hook that is running and the code that has called for it."""
    frames = []
    frame: FrameType | None = sys._getframe(1)
    while frame and _package_of(frame) == "burla_node":
        frame = frame.f_back
    while frame and _is_standard(frame.f_code.co_filename):
        frames.append(frame)
        frame = frame.f_back
    return frames


def _is_standard(file: str) -> bool:
    return file.startswith(("<frozen ", _STANDARD_DIR + "/")) and "-packages/" not in file


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def is_machinery_asking() -> bool:
    return any(_package_of(frame) in _MACHINERY or frame.f_code.co_name in _PROBES for frame in _callers_in_python())


def is_import_asking() -> bool:
    frames = _callers_in_python()
    return bool(frames) and frames[0].f_code.co_filename.startswith(("<frozen importlib", "<frozen zipimport"))


def is_multiprocessing_asking() -> bool:
    return any(_package_of(frame) == "multiprocessing" for frame in _callers_in_python())
