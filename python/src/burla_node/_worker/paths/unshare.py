from __future__ import annotations

import os
import shutil
import stat
import uuid
from pathlib import Path

from ..._debug import debug_for
from .stand_ins import stats_behind

_debug = debug_for("worker")

DRAFT = ".burla-draft-"


def draft_beside(path: str) -> str:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    return os.path.join(os.path.dirname(path), DRAFT + uuid.uuid4().hex)


def unshare(path: str, keeps_content: bool) -> None:
    """Replaces a read-only link, which other workers share, by a file of this worker's own.

    A stand-in makes way too, for a write that needs none of its content.
    """
    try:
        stats = os.lstat(path)
    except FileNotFoundError:
        # A new file is shared with nobody.
        return
    except OSError as error:
        _debug("cannot tell whether other workers share %s: %s", path, error)
        return
    if not keeps_content and stats_behind(path, stats):
        os.unlink(path)
    # A copy onto a file also sets its mode, which a container may not do to another user's.
    replaces_foreign = not keeps_content and hasattr(os, "getuid") and stats.st_uid != os.getuid()
    if not stat.S_ISREG(stats.st_mode) or (stats.st_mode & 0o222 and not replaces_foreign):
        return
    draft = draft_beside(path)
    if keeps_content:
        shutil.copyfile(path, draft)
        # With its time, a file that is only opened for writing does not count as written.
        os.utime(draft, ns=(stats.st_atime_ns, stats.st_mtime_ns))
    else:
        Path(draft).touch()
    os.chmod(draft, stat.S_IMODE(stats.st_mode) | 0o666)
    os.replace(draft, path)
