"""Notices that a script gives once, however many maps and workers have cause for them."""

from __future__ import annotations

from collections.abc import Callable

from ._link import notify

_told: set[str] = set()
_say: Callable[[str], None] = notify


def relay_notices(send: Callable[[str], None]) -> None:
    """For a worker, whose script may hear the same from many. Each job tells afresh."""
    global _say
    _say = send
    _told.clear()


def notify_once(text: str) -> None:
    if text not in _told:
        _told.add(text)
        _say(text)


def notify_of_job(text: str) -> None:
    """What the client says of one job. It has decided by itself how often."""
    _say(text)
