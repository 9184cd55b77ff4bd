"""Which link this process uses: a script has a client of its own, and a worker has its node."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ._link import Link

#: Set in a worker, whose node is its client.
in_worker: Link | None = None


#: A worker is importing the user's modules, ahead of its first call.
is_loading_code = False


@contextmanager
def loading_code() -> Iterator[None]:
    global is_loading_code
    is_loading_code = True
    try:
        yield
    finally:
        is_loading_code = False


def current_link() -> Link:
    if in_worker:
        return in_worker
    # Imported here, so that a worker does not pay for it at its start.
    from ._script_link import script_link

    return script_link()
