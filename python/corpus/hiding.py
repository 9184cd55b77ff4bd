"""python hiding.py PLAN COMMAND...: in a mount namespace of its own, hides what the plan says, and becomes the command.

The plan is JSON. Each folder in `emptied` shows nothing but the paths in `kept`. Each path in `removed` is under /usr,
and does not exist. `tmp` takes the place of /tmp, and `scratch` is a folder for this program.
"""

from __future__ import annotations

import json
import os
import stat
import subprocess
import sys
from pathlib import Path


def _mount(*arguments: str, descriptors: tuple[int, ...] = ()) -> None:
    subprocess.run(["mount", "--no-mtab", *arguments], pass_fds=descriptors, check=True)


def _bind(descriptor: int, target: Path) -> None:
    """By descriptor, since the source may have no path any more."""
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        target.mkdir(parents=True, exist_ok=True)
    elif not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch()
    _mount("--no-canonicalize", "--bind", f"/proc/self/fd/{descriptor}", str(target), descriptors=(descriptor,))


def _remove_from_usr(paths: list[str], layer: Path) -> None:
    """In a layer of an overlay, the device 0:0 stands for a file that is gone."""
    for path in paths:
        whiteout = layer / Path(path).relative_to("/usr")
        whiteout.parent.mkdir(parents=True, exist_ok=True)
        os.mknod(whiteout, stat.S_IFCHR, os.makedev(0, 0))
    _mount("--types", "overlay", "--options", f"lowerdir={layer}:/usr", "overlay", "/usr")


def main() -> None:
    plan = json.loads(sys.argv[1])
    kept = {path: os.open(path, os.O_PATH) for path in plan["kept"]}
    tmp = os.open(plan["tmp"], os.O_PATH)
    if plan["removed"]:
        _remove_from_usr(plan["removed"], Path(plan["scratch"]))
    _bind(tmp, Path("/tmp"))
    for folder in sorted(plan["emptied"]):
        if os.path.isdir(folder):
            _mount("--types", "tmpfs", "tmpfs", folder)
    for path, descriptor in kept.items():
        _bind(descriptor, Path(path))
    os.chdir("/")
    os.execvp(sys.argv[2], sys.argv[2:])


if __name__ == "__main__":
    main()
