"""Two daemons that see nothing of the client's: no environment, no program, and as a rule no Python."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.lab import CLI, ROOT, Lab

_HIDING = Path(__file__).with_name("hiding.py")
_UNSHARE = ("unshare", "--map-root-user", "--mount")
#: Where people install Pythons of their own.
_HOMES = ("/home", "/root", "/opt", str(Path.home()))
_SYSTEM_PYTHONS = [
    f"{folder}/{name}"
    for folder in ("bin", "lib", "lib64", "lib/*-linux-*", "local/bin", "local/lib")
    for name in ("python*", "libpython*", "pip", "pip3*", "uv")
]
#: Python's standard library needs these, and a machine with no Python may well lack them.
_LIBRARIES_OF_PYTHON = ("libbz2", "libcrypto", "libffi", "libreadline", "libsqlite3", "libssl")


def _paths_of_system_python(node: Path) -> list[str]:
    needed_by_node = subprocess.run(["ldd", node], capture_output=True, text=True, check=False).stdout
    spare = [name for name in _LIBRARIES_OF_PYTHON if f"{name}.so" not in needed_by_node]
    libraries = [f"{folder}/{name}.so*" for folder in ("lib", "lib64", "lib/*-linux-*") for name in spare]
    found = [path for pattern in [*_SYSTEM_PYTHONS, *libraries] for path in Path("/usr").glob(pattern)]
    return sorted({str(path.parent.resolve() / path.name) for path in found})


def add_nodes(lab: Lab, hidden: list[Path], have_own_python: bool) -> None:
    """`hidden` has the client's folders. This clone and /tmp are hidden in any case."""
    node = Path(shutil.which("node") or "node").resolve()
    emptied = [str(path) for path in [ROOT, lab.dir, *hidden]]
    removed = []
    if not have_own_python:
        emptied.extend(_HOMES)
        removed = _paths_of_system_python(node)

    for name in ("a", "b"):
        home, tmp, scratch = (lab.dir / f"{name}{ending}" for ending in ("", "-tmp", "-mounts"))
        for folder in (home, tmp, scratch):
            folder.mkdir()
        kept = [str(path) for path in (CLI.parent, node, home)]
        plan = {"emptied": emptied, "removed": removed, "kept": kept, "tmp": str(tmp), "scratch": str(scratch)}
        bare = {"HOME": str(home), "PATH": f"{node.parent}:{os.defpath}"}
        lab.add(
            name,
            prefix=(*_UNSHARE, sys.executable, _HIDING, json.dumps(plan)),
            command=(node, CLI),
            BURLA_PYTHON="",
            **({} if have_own_python else bare),
        )
