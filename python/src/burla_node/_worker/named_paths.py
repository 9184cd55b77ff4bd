"""The paths in volumes that each call has asked for or written to, from which its node tells whose a change is."""

from __future__ import annotations

from typing import NamedTuple

#: A volume, a path in it, and whether the call has written there.
NamedPath = tuple[str, str, bool]


class PathOwners(NamedTuple):
    own: list[NamedPath]
    others: list[NamedPath]
    has_neighbours: bool


class NamedPaths:
    """A call is known by its shard. Calls on other threads go on meanwhile, so each collection is read by a copy."""

    def __init__(self) -> None:
        #: Invariant: a call is here from before its first write until its node has dealt with its files.
        #: None has what was named before the first call, or by a thread of no call, until the next call ends.
        self._by_call: dict[int | None, set[NamedPath]] = {}
        self._failed: set[int | None] = set()

    def begin(self, call: int | None) -> None:
        self._by_call[call] = set()

    def note(self, call: int | None, named: NamedPath) -> None:
        self._by_call.setdefault(call, set()).add(named)

    def note_failure(self, call: int | None) -> None:
        self._failed.add(call)

    def end(self, call: int | None) -> None:
        self._by_call.pop(call, None)
        self._by_call.pop(None, None)
        self._failed.discard(call)

    def of(self, call: int | None) -> list[NamedPath]:
        return [named for one in {call, None} for named in self._by_call.get(one, set()).copy()]

    def owners_for(self, call: int | None, succeeded: bool) -> PathOwners:
        """Calls that have failed count as one, since all of their files are to be undone."""
        own_calls = {call} if succeeded else {call, *self._failed.copy()}
        by_call = {one: list(paths.copy()) for one, paths in self._by_call.copy().items()}
        of_no_call = by_call.pop(None, [])
        neighbours = by_call.keys() - own_calls
        own = [named for one in own_calls for named in by_call.get(one, [])]
        others = [named for one in neighbours for named in by_call[one]]
        # Any of the calls may have started that thread.
        return PathOwners(own + of_no_call, others + of_no_call if neighbours else others, bool(neighbours))
