"""A file whose content is not here is a symlink that leads through itself, as src/protocol/stand-ins.ts has it."""

from __future__ import annotations

import os
import re
import stat


def make_stand_in(path: str, size: int, modified_ms: float, is_executable: bool) -> None:
    os.symlink(f"{os.path.basename(path)}/{size},{modified_ms},{'x' if is_executable else '-'}", path)


def stats_behind(path: str, link: os.stat_result | None) -> os.stat_result | None:
    """What the file would look like. None unless `link`, which is what `lstat` says of `path`, is a stand-in."""
    if link is None or not stat.S_ISLNK(link.st_mode):
        return None
    name, _, rest = os.readlink(path).partition("/")
    looks = re.fullmatch(r"(\d+),([\d.]+),([x-])", rest)
    if not looks or name != os.path.basename(path):
        return None
    size, seconds = int(looks[1]), float(looks[2]) / 1000
    mode = stat.S_IFREG | (0o755 if looks[3] == "x" else 0o644)
    fields = (mode, link.st_ino, link.st_dev, 1, link.st_uid, link.st_gid, size, *[int(seconds)] * 3)
    more: dict[str, float] = {"st_blksize": link.st_blksize, "st_blocks": -(-size // 512), "st_rdev": 0}
    for time in ("st_atime", "st_mtime", "st_ctime"):
        more[time] = seconds
        more[f"{time}_ns"] = round(float(looks[2]) * 1000) * 1000
    return os.stat_result(fields, more)
