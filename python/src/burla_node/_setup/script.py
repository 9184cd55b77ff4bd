"""The steps that the user's source asks for: imports for their effect, and statements that set packages up."""

from __future__ import annotations

from collections.abc import Sequence
from types import FrameType
from typing import NamedTuple

from .hosts import hosts_of_import, hosts_of_own_import
from .origins import origin_of, top_of
from .reading import Reading
from .repeating import Repeater, is_set_up
from .scopes import Values
from .seeding import seeded_generators, seeding_statements
from .sources import cells, users_frames
from .statement import Imported, Statement
from .step import Step, ToPickle

_MAX_PLACES = 32


class _Found(NamedTuple):
    #: In the order in which they have run. A statement's values may differ from map to map.
    set_up: list[Step | Statement]
    seeding: list[Statement]


#: By the lines that lead to a map, so that one in a loop has the source read once.
_found: dict[object, _Found] = {}


def _step_for_import(imported: Imported, reading: Reading) -> Step | None:
    origin = origin_of(imported.module)
    if origin == "standard" or top_of(imported.module) == "burla_node":
        return None
    sources = reading.sources.get(imported.importer, [])
    is_used = imported.name == "*" or not sources or any(imported.name in source.used_names for source in sources)
    if origin == "installed":
        hosts = hosts_of_import(imported.module, is_used)
    else:
        body = [node for source in reading.sources.get(imported.module, []) for node in source.body]
        hosts = None if is_used else hosts_of_own_import(imported.module, body)
    about = f"import {imported.module} at {imported.place}"
    return None if hosts is None else Step(action="import", module=imported.module, hosts=hosts, about=about)


def _read(frames: Sequence[FrameType]) -> _Found:
    reading = Reading(frames)
    set_up: list[Step | Statement] = []
    imports = set()
    for one in reading.found:
        if isinstance(one, Statement):
            set_up += [one] if is_set_up(one) else []
        elif one.module not in imports and (step := _step_for_import(one, reading)):
            imports.add(one.module)
            set_up.append(step)
    return _Found(set_up, seeding_statements(reading))


def set_up_by_script(to_pickle: ToPickle) -> tuple[list[Step], dict[str, str]]:
    """Also which global generators it has seeded."""
    frames = users_frames()
    place = (len(cells()), *((frame.f_code.co_filename, frame.f_lineno) for frame in frames))
    found = _found.get(place) or _read(frames)
    if len(_found) >= _MAX_PLACES:
        _found.clear()
    _found[place] = found

    values = Values(frames)
    repeater = Repeater(values, to_pickle)
    steps: dict[object, Step] = {}
    for one in found.set_up:
        step = repeater.step_for(one) if isinstance(one, Statement) else one
        if step:
            # Of a cell that has run twice, the later run counts.
            same = step.get("pickle") or step["about"]
            steps.pop(same, None)
            steps[same] = step
    return list(steps.values()), seeded_generators(found.seeding, values)
