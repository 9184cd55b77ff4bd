"""How a program's run on the mesh compares with its local run."""

from __future__ import annotations

import re
from enum import Enum

from .runs import Outcome


class Verdict(Enum):
    SAME = "the same"
    SAME_WITH_NOTICE = "the same, with a notice"
    DIFFERS_WITH_NOTICE = "different, with a notice"
    REFUSED = "refused"
    CRASHED = "crashed"
    SILENT = "different in silence"
    #: The program's own fault, or its environment's.
    BROKEN = "failed with a local loop"


FAILURES = (Verdict.CRASHED, Verdict.SILENT, Verdict.BROKEN)

_NOTICE = "burla-node: "
#: These tell how a job is getting on, and not that anything stayed behind, so they excuse no difference.
_ABOUT_PROGRESS = re.compile(
    r"burla-node: (the job is waiting|the job's calls are waiting|the job offers"
    r"|input \d+ has run for|(\w+ is|\d+ nodes are) copying) "
)
_REFUSAL = re.compile(r"^burla_node\.(\w+\.)?SerializationError\b", re.MULTILINE)
#: What programs with such names print on stderr is their result too.
_ABOUT_STDERR = ("logging_", "warnings_")


def notices_of(outcome: Outcome) -> list[str]:
    return [
        line for line in outcome.stderr.splitlines() if line.startswith(_NOTICE) and not _ABOUT_PROGRESS.match(line)
    ]


def verdict_of(name: str, local: Outcome, remote: Outcome) -> Verdict:
    if local.code != 0:
        return Verdict.BROKEN
    if remote.code != 0:
        return Verdict.REFUSED if _REFUSAL.search(remote.stderr) else Verdict.CRASHED
    has_notice = bool(notices_of(remote))
    if _result_of(name, local) == _result_of(name, remote):
        return Verdict.SAME_WITH_NOTICE if has_notice else Verdict.SAME
    return Verdict.DIFFERS_WITH_NOTICE if has_notice else Verdict.SILENT


def _result_of(name: str, outcome: Outcome) -> tuple[str, dict[str, str], list[str]]:
    lines = outcome.stderr.splitlines() if name.startswith(_ABOUT_STDERR) else []
    # Sorted, since calls run at once.
    return outcome.stdout, outcome.written, sorted(line for line in lines if not line.startswith(_NOTICE))
