"""Keeps the global generators of random numbers fresh in each worker."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._debug import debug_for
from ..._notices import notify_once
from ..._setup.step import GLOBAL_GENERATORS
from .imports import is_imported

_debug = debug_for("worker")


def _states() -> dict[str, Any]:
    states = {}
    for module, (getter, _) in GLOBAL_GENERATORS.items():
        try:
            if is_imported(module):
                states[module] = getattr(sys.modules[module], getter)()
        except Exception as error:
            _debug("cannot read the global generator of %s: %s", module, error)
    return states


def _plain(state: Any) -> Any:
    """Arrays and tensors do not compare as one value."""
    parts = state if isinstance(state, tuple) else [state]
    return [part.tolist() if hasattr(part, "tolist") else part for part in parts if not isinstance(part, dict)]


def reseed() -> None:
    """For the next job, since a call may have seeded them."""
    for module in filter(is_imported, GLOBAL_GENERATORS):
        sys.modules[module].seed()


class GlobalGenerators:
    def __init__(self, seeded: dict[str, str]) -> None:
        """`seeded` has the script's statement by the module of each generator that it has seeded."""
        self._seeded = dict(seeded)
        #: Of those that no call has been seen to draw from, the state that they began with.
        self._first: dict[str, Any] = {}

    @contextmanager
    def kept(self, is_own: bool) -> Iterator[None]:
        """A module of the user's that seeds one as it is imported would give every worker the same draws."""
        self.tell_of_draws()
        before = _states()
        try:
            yield
        finally:
            for module in _states():
                if module not in before:
                    sys.modules[module].seed()
                elif is_own:
                    # A call may have seeded it for itself.
                    getattr(sys.modules[module], GLOBAL_GENERATORS[module][1])(before[module])
            if self._seeded:
                self._first = {module: _plain(state) for module, state in _states().items() if module in self._seeded}

    def tell_of_draws(self) -> None:
        for module, state in _states().items() if self._first else ():
            if module in self._first and _plain(state) != self._first[module]:
                del self._first[module]
                notify_once(
                    f"{self._seeded.pop(module)} has seeded the script's generator, but calls draw from their "
                    "worker's, so their numbers differ from run to run. Seed a generator from each input inside the "
                    "function."
                )
