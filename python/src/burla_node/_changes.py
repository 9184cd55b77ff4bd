"""Notices when what a pool's function uses is no longer as it was captured, since a local call would see that."""

from __future__ import annotations

import dis
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from time import perf_counter
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from ._debug import debug_for
from ._own.digests import Digest, digest_of
from ._own.reading import codes_in
from ._own.slots import MISSING, SCALARS, is_definition
from ._setup.script import set_up_by_script
from ._setup.state import steps_for_state
from ._setup.step import Step, ToPickle

_debug = debug_for("client")

#: This much is read before every call. Reading the rest takes at most a tenth of the time of calls in quick succession.
_ALWAYS_READ_BYTES = 256 * 1024
_PAUSE_FACTOR = 10
#: No script sets these up.
_PLAIN_PACKAGES = {"", "__main__", "builtins", "burla_node", "copyreg"}


@functools.lru_cache(maxsize=4096)
def globals_read_by(code: CodeType) -> frozenset[str]:
    steps = (step for one in codes_in(code) for step in dis.get_instructions(one))
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


class Place(NamedTuple):
    name: str
    read: Callable[[], object]


def place_in(namespace: Mapping[str, Any], name: str) -> Place:
    return Place(name, functools.partial(namespace.get, name, MISSING))


def _content_of(cell: Any) -> object:
    # A variable that has no value yet.
    with suppress(ValueError):
        return cell.cell_contents
    return MISSING


def _is_pythons_own(name: str) -> bool:
    """As `__dict__`, or an enum's `_member_map_`. Python fills some of those as the class is used."""
    return name.startswith("_") and name.endswith("_")


def places_of(definition: object) -> list[Place]:
    """The variables that a function or class which travels by value takes along."""
    if isinstance(definition, type):
        return [place_in(vars(definition), name) for name in vars(definition) if not _is_pythons_own(name)]
    if not isinstance(definition, FunctionType):
        return []
    cells = zip(definition.__code__.co_freevars, definition.__closure__ or ())
    captured = [Place(name, functools.partial(_content_of, cell)) for name, cell in cells]
    return [*captured, *(place_in(definition.__globals__, name) for name in globals_read_by(definition.__code__))]


def _is_for(step: Step, packages: set[str]) -> bool:
    hosts = step.get("hosts", [])
    return not hosts or any(host.partition(".")[0] in packages for host in hosts)


def pickles_of_steps(steps: list[Step], packages: set[str]) -> list[bytes]:
    """Of the set-up that a function with these packages gets."""
    return [step["pickle"] for step in steps if "pickle" in step and _is_for(step, packages)]


def _first_changed(digests: list[tuple[str, object, Digest]]) -> str | None:
    return next((name for name, value, digest in digests if digest_of(value) != digest), None)


class Changes:
    def __init__(self, places: Iterable[Place], packages: set[str], steps: list[Step], to_pickle: ToPickle) -> None:
        """`packages` are those whose set-up matters, and `steps` is the set-up that workers get."""
        self._values = [(place, place.read()) for place in places]
        mutable = {id(one): (place.name, one) for place, one in self._values if type(one) not in SCALARS}
        watched = [(name, one) for name, one in mutable.values() if one is not MISSING and not is_definition(one)]
        digests = sorted(((name, one, digest_of(one)) for name, one in watched), key=lambda one: one[2].size)
        totals = itertools.accumulate(digest.size for _, _, digest in digests)
        small_count = sum(total <= _ALWAYS_READ_BYTES for total in totals)
        self._small, self._large = digests[:small_count], digests[small_count:]
        self._packages, self._to_pickle = packages - _PLAIN_PACKAGES, to_pickle
        set_up = self._read_set_up()
        self._set_up = pickles_of_steps(steps, self._packages) if set_up is None else set_up
        #: When the large values are next read.
        self._due_at = 0.0

    def find(self, is_thorough: bool = False) -> str | None:
        """The name of something that has changed."""
        for (name, read), value in self._values:
            now = read()
            if now is not value and not (type(now) is type(value) and type(now) in SCALARS and now == value):
                return name
        set_up = self._read_set_up()
        if set_up is not None and set_up != self._set_up:
            return "the script's set-up"
        changed = _first_changed(self._small)
        started_at = perf_counter()
        if changed or not self._large or (started_at < self._due_at and not is_thorough):
            return changed
        changed = _first_changed(self._large)
        self._due_at = perf_counter() + _PAUSE_FACTOR * (perf_counter() - started_at)
        return changed

    def _read_set_up(self) -> list[bytes] | None:
        """None where it cannot be told. Another thread's stack does not show what the script has done."""
        if threading.current_thread() is not threading.main_thread():
            return None
        try:
            of_packages = set_up_by_script(self._to_pickle)[0] if self._packages else []
            steps = [*of_packages, *steps_for_state(self._to_pickle)]
        except Exception as error:
            _debug("cannot read the script's set-up: %s", error)
            return None
        return pickles_of_steps(steps, self._packages)
