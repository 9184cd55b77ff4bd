"""What an error says. An extension or another program tells only in words which file it has missed."""

from __future__ import annotations

import os

from ..._debug import debug_for

_debug = debug_for("worker")

_MAX_COMPLAINT_CHARS = 4000
#: Each brings at least one more file.
MAX_RESTARTS = 20


def complaint_of(error: BaseException) -> str:
    """What it says, with its cause and what its program has printed."""
    try:
        # The hooks have seen the command line that an error of `subprocess` repeats.
        said = [str(one) for one in (error, error.__cause__ or error.__context__) if one and not hasattr(one, "cmd")]
        printed = getattr(error, "stderr", None) or getattr(error, "output", None)
        parts = [*said, printed] if isinstance(printed, (str, bytes)) else said
        return "\n".join(os.fsdecode(part[-_MAX_COMPLAINT_CHARS:]) for part in parts)
    except Exception as cause:
        _debug("cannot read what a %s says: %s", type(error).__name__, cause)
        return ""
