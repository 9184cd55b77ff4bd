"""Which link this process uses: a script has a client of its own, and a worker has its node."""

from __future__ import annotations

from ._link import Link

#: Set in a worker, whose node is its client.
in_worker: Link | None = None


def current_link() -> Link:
    if in_worker:
        return in_worker
    # Imported here, so that a worker does not pay for it at its start.
    from ._script_link import script_link

    return script_link()
