"""Finds Node, and the JavaScript that it is to run."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from ._errors import ConfigurationError

_LEAST = (20, 19)
_REMEDY = "Install it from nodejs.org or by a package manager, or set BURLA_NODE to its path."


def find_node() -> str:
    node = shutil.which(os.environ.get("BURLA_NODE") or "node")
    if node is None:
        raise ConfigurationError(f"burla-node needs Node.js 20.19 or later, and there is no `node` here.\n{_REMEDY}")
    said = subprocess.run([node, "--version"], capture_output=True, text=True, check=False).stdout.strip()
    if tuple(map(int, re.findall(r"\d+", said)[:2])) < _LEAST:
        raise ConfigurationError(f"burla-node needs Node.js 20.19 or later, and {node} is {said!r}.\n{_REMEDY}")
    return node


def script(name: str) -> str:
    package = Path(__file__).resolve().parent
    # In a wheel, in the npm package, and in a clone.
    for folder in (package / "_js", package.parents[1], package.parents[2] / "dist"):
        if (folder / name).is_file():
            return str(folder / name)
    raise ConfigurationError("this copy of burla_node lacks its JavaScript. Run `pip install ./python` in a clone.")


def run_command_line() -> None:
    """`burla-node`, for those who have installed it with pip."""
    try:
        command = [find_node(), script("cli.js"), *sys.argv[1:]]
    except ConfigurationError as error:
        sys.exit(f"burla-node: {error}")
    # A node offers this Python, wherever it is installed.
    os.environ["BURLA_OWN_PYTHON"] = sys.executable
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
