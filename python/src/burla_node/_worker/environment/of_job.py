"""Gives a worker the environment of the job that it loads."""

from __future__ import annotations

import functools
import os
import site
import sys
import zlib
from pathlib import Path
from typing import Any

from ... import _cbor
from ..._frames import Message
from ..paths.hook import unwatched
from ..paths.strays import OWN_PREFIX
from .entering import Environment
from .node import mirrored

_TERMS_FILE = f"{OWN_PREFIX}environment.json"


def _scratch() -> str:
    if scratch := os.environ.get("BURLA_SCRATCH"):
        return scratch
    # Only a container has none. This import would add milliseconds to each worker's start.
    import tempfile

    return tempfile.gettempdir()


def _unpack_modules(code: Message, package_dirs: list[str], own: str) -> dict[str, Any]:
    """Code of version 1 has the files of its modules, and its node has unpacked its packages. Returns its `imports`."""
    origins: dict[str, str] = code["origins"]
    for name, content in _cbor.loads(zlib.decompress(code["files"])).items():
        copy = Path(own, mirrored(origins[name.partition("/")[0]]), name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    sys.path[:0] = package_dirs
    for folder in package_dirs:
        site.addsitedir(folder)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*package_dirs, os.environ.get("PYTHONPATH")]))
    folders = [
        {"path": folder, "kind": "own", "isOnPath": True, "entries": [top for top in origins if origins[top] == folder]}
        for folder in dict.fromkeys(origins.values())
    ]
    return {"folders": folders, "placed": [], "aliases": []}


@functools.cache
def _job_folder() -> str:
    """Each job of a worker has it in turn, since making and removing a folder takes longer than a small map."""
    folder = os.path.join(_scratch(), f"{OWN_PREFIX}modules-{os.urandom(4).hex()}")
    os.mkdir(folder)
    return folder


def _empty(folder: str) -> None:
    """Not by `shutil`, which is slow to import."""
    for entry in list(os.scandir(folder)):
        if entry.is_dir(follow_symlinks=False):
            _empty(entry.path)
            os.rmdir(entry.path)
        elif entry.name != _TERMS_FILE:
            os.unlink(entry.path)


def remove_own_files() -> None:
    with unwatched:
        _empty(_job_folder())


def enter_environment_of(terms: Message, code: Message) -> Environment:
    """`terms` is the message `load`."""
    folder = _job_folder()
    is_packed = code["version"] == 1
    own = folder if is_packed or terms.get("environment") else None
    imports = _unpack_modules(code, terms["packageDirs"], folder) if is_packed else terms["imports"]
    paths = terms["paths"]
    project = paths.get("cwd") and (paths.get("root") or paths["cwd"])
    environment = Environment({"imports": imports, "own": own, "project": project, **(terms.get("environment") or {})})
    environment.enter()
    environment.pass_on(os.path.join(folder, _TERMS_FILE))
    return environment
