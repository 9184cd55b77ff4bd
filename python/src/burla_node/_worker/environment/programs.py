"""Runs a program that one of the script's packages has installed, once the node has that package."""

from __future__ import annotations

import os
import sys

from .entering import VARIABLE, current

_HEAD_BYTES = 1024


def _is_python(head: bytes) -> bool:
    """Where a path is too long for `#!`, installers have a shell start Python on the second line."""
    first, _, rest = head.partition(b"\n")
    return first.startswith(b"#!") and (b"python" in first or rest.startswith(b"'''exec'"))


def main() -> None:
    name, *arguments = sys.argv[1:]
    node = current().node if VARIABLE in os.environ else None
    if node is None:
        sys.exit(f"burla-node: {name} can be started only with the variables that the call has.")
    path = os.path.join(node.layout, node.ask(op="program", name=name)["path"])
    with open(path, "rb") as program:
        head = program.read(_HEAD_BYTES)
    if _is_python(head):
        os.execv(sys.executable, [sys.executable, path, *arguments])
    # A script's interpreter may be of the environment too, as conda's Perl is.
    interpreter = os.fsdecode(head[2:].partition(b"\n")[0]).split() if head.startswith(b"#!") else []
    if interpreter and os.path.exists(node.file(interpreter[0])):
        os.execv(node.file(interpreter[0]), [*interpreter, path, *arguments])
    # Some programs do different things under different names.
    os.execv(path, [os.path.join(os.path.dirname(path), name), *arguments])
