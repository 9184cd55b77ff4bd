"""Tells the user's own code from that of packages, and from Python's."""

from __future__ import annotations

import os
import sys
import zlib
from functools import lru_cache
from typing import Literal

from .._own_modules import is_own_file, namespace_of

Origin = Literal["standard", "installed", "own"]

_STANDARD_DIR = os.path.join(os.path.dirname(os.__file__), "")
_OUR_DIR = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")


def top_of(module: str) -> str:
    return module.partition(".")[0]


def namespace_named(module: str) -> dict[str, object]:
    """Empty if it is not imported, or if its entry is an object with no attributes of its own."""
    try:
        return namespace_of(sys.modules[module])
    except (KeyError, AttributeError):
        return {}


def origin_of_file(file: str) -> Origin:
    if "-packages" + os.sep in file:
        return "installed"
    return "standard" if file.startswith((_STANDARD_DIR, "<frozen ")) else "own"


def is_ours(file: str) -> bool:
    return file.startswith(_OUR_DIR)


def origin_of(module: object) -> Origin | None:
    """None if there is no imported module of that name."""
    if not isinstance(module, str) or sys.modules.get(module) is None:
        return None
    if module == "__main__":
        return "own"
    namespace = namespace_named(module)
    file = namespace.get("__file__")
    if not isinstance(file, str):
        folders = namespace.get("__path__")
        file = next(iter(folders), None) if hasattr(folders, "__iter__") else None
    if not isinstance(file, str):
        return origin_of(top_of(module)) if "." in module else "standard"
    return _origin_at(top_of(module), file)


@lru_cache(maxsize=4096)
def _origin_at(top: str, file: str) -> Origin:
    origin = origin_of_file(file)
    if origin != "own":
        return origin
    return "own" if is_own_file(top, file) else "installed"


@lru_cache(maxsize=1)
def _by_origin(_count: int) -> dict[Origin | None, list[str]]:
    """Modules are rarely removed, so their count says whether there is news."""
    tops: dict[str, Origin | None] = {"burla_node": None, "__main__": None, "__mp_main__": None}
    names: dict[Origin | None, list[str]] = {"installed": [], "own": []}
    for name in sorted(name for name in list(sys.modules) if isinstance(name, str)):
        top = top_of(name)
        if top not in tops:
            tops[top] = origin_of(top)
        names.setdefault(tops[top], []).append(name)
    return names


def modules_from(origin: Origin) -> list[str]:
    """Those that are imported."""
    return _by_origin(len(sys.modules)).get(origin, [])


@lru_cache(maxsize=1)
def _packed(_count: int) -> dict[str, bytes]:
    origins: tuple[Origin, ...] = ("installed", "own")
    return {origin: zlib.compress(" ".join(modules_from(origin)).encode(errors="replace"), 1) for origin in origins}


def imported_modules() -> dict[str, bytes]:
    """What importing these does to logging and warnings is already part of the script's settings."""
    return _packed(len(sys.modules))
