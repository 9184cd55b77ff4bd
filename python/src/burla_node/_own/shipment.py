"""The user's modules as a job's code has them: what each was imported with, and the state to lay over that."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import PurePath
from types import CodeType, ModuleType
from typing import Any

from .._debug import debug_for
from .._own_modules import namespace_of
from .._wrappers import found_by_name
from .choosing import Choice, Chooser, Derived
from .digests import SMALL_BYTES, digest_of
from .notices import tell_if_altered, tell_of_slot
from .reach import Reach, Reached
from .reading import MACHINE_WORDS, PLACE_WORDS, derived_from, mentions_of, text_of
from .records import records
from .slots import MISSING, SCALARS, Slot, Step, is_definition, name_in_code, walk

_debug = debug_for("client")

#: Of all modules together. It leaves the function half of what a job's code may have.
_MAX_STATE_BYTES = 128 * 2**20
#: Where an object is kept: the module, the slot, and the steps into its value.
Anchor = tuple[str, Slot, tuple[Step, ...]]


def _has_identity(value: object) -> bool:
    return type(value) not in SCALARS and not issubclass(type(value), (tuple, frozenset, PurePath, ModuleType))


@functools.lru_cache(maxsize=1024)
def _real(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)


class Shipment:
    def __init__(self) -> None:
        self.reach = Reach()
        #: By the id of an object that the reached modules hold, the first place that has it.
        self.anchors: dict[int, Anchor] = {}
        self._choices: dict[str, list[Choice]] = {}
        #: The slots that cannot be sent after all, with the reason.
        self._failed: dict[tuple[str, Slot], str] = {}
        self._script_words: set[str] = set()
        self._is_outdated = False

    @property
    def sources(self) -> list[bytes]:
        return [one.imported.source for one in self.reach.modules.values() if one.imported]

    def changed_slots(self) -> list[tuple[str, Slot, object]]:
        """By module, what the script has set. The rest follows from the modules' sources."""
        chosen = [(name, one) for name, choices in self._choices.items() for one in choices if one.is_by_script]
        return [(name, one.slot, one.value) for name, one in chosen if (name, one.slot) not in self._failed]

    def slots_in_use(self) -> list[tuple[ModuleType, Slot]]:
        slots = [(name, one.slot) for name, choices in self._choices.items() for one in choices]
        return [(records[name].module, slot) for name, slot in slots if self._is_used(slot)]

    def changed_values(self) -> list[object]:
        return [one.value for choices in self._choices.values() for one in choices if one.is_by_script]

    def left_behind(self) -> dict[str, Callable[[], None]]:
        """The other modules, each with its notice."""
        others = [name for name in self.reach.own if name not in self.reach.modules]
        return {name: functools.partial(tell_if_altered, records[name]) for name in others}

    def revise(self, imports: Iterable[str], words: set[str]) -> bool:
        """With what the pickles have named. Returns whether they have to be made again."""
        self._script_words |= words
        has_grown = self.reach.extend(imports, words)
        if has_grown:
            self._choose()
        is_outdated = has_grown or self._is_outdated
        if is_outdated:
            self._anchor()
        self._is_outdated = False
        return is_outdated

    def holders_of_opaque(self, values: Iterable[object]) -> list[str]:
        """The modules in which one of these is a global that cannot be pickled, such as a connection."""
        wanted = {id(one) for one in values if _has_identity(one) and not is_definition(one)}
        return [
            name
            for name in self.reach.own
            if any(id(one) in wanted and digest_of(one).opaque for one in namespace_of(records[name].module).values())
        ]

    def _choose(self) -> None:
        modules = {name: self.reach.modules[name] for name in self.reach.own if name in self.reach.modules}
        texts = {name: text_of(one.imported.source if one.imported else b"") for name, one in modules.items()}
        derived = Derived(*(derived_from(words, tuple(texts.values())) for words in (MACHINE_WORDS, PLACE_WORDS)))
        self._choices = {
            name: Chooser(name, one.record, texts[name], derived).choose(one.values) for name, one in modules.items()
        }

    def _anchor(self) -> None:
        self.anchors = {}
        for name, choices in self._choices.items():
            for choice in choices:
                value = choice.value
                if value is MISSING or (choice.is_changed and (name, choice.slot) in self._failed):
                    continue
                parts: list[tuple[tuple[Step, ...], Any]]
                if is_definition(value):
                    parts = [((), value)] if self._lacks_name(name, choice) else []
                else:
                    is_sent = choice.is_sent and (name, choice.slot) not in self._failed
                    parts = [one for one in walk(value) if not is_definition(one[1])] if is_sent else [((), value)]
                for steps, part in parts:
                    if _has_identity(part):
                        self.anchors.setdefault(id(part), (name, choice.slot, steps))

    def _lacks_name(self, module: str, choice: Choice) -> bool:
        """Whether pickle would not find that function or class on a worker, or only once the slot is laid."""
        value = choice.value
        home = getattr(value, "__module__", None)
        if len(choice.slot) > 1 or home == "__main__" or isinstance(value, ModuleType):
            return False
        if choice.is_sent:
            return choice.is_changed and (home, getattr(value, "__qualname__", "")) == (module, choice.slot[0])
        return found_by_name(value) is not value

    def pack(self, to_pickle: Callable[[str, Choice], bytes]) -> dict[str, Any]:
        """The `modules` of a job's code."""
        packed: dict[str, Any] = {}
        room = _MAX_STATE_BYTES
        for name, choices in self._choices.items():
            state = []
            for choice in choices:
                entry = self._pack_slot(name, choice, to_pickle, room) if choice.is_sent else None
                if entry:
                    state.append(entry)
                    room -= len(entry.get("value", b""))
            packed[name] = {**self._describe(self.reach.modules[name]), "state": state}
        # `spec_from_file_location` may give a module a package that is not there.
        return {**{name: {"state": []} for name in self._missing_parents()}, **packed}

    def _missing_parents(self) -> list[str]:
        names = [name.rsplit(".", cut)[0] for name in self._choices for cut in range(1, name.count(".") + 1)]
        return [name for name in names if name not in sys.modules]

    def _describe(self, reached: Reached) -> dict[str, Any]:
        namespace = namespace_of(reached.record.module)
        folders = [_real(os.path.join(folder, "__init__.py")) for folder in namespace.get("__path__", ())]
        described: dict[str, Any] = {"inits": folders if "__path__" in namespace else None}
        if reached.imported:
            earlier = {name: slots for name, slots in reached.record.set_before.items() if name in self._choices}
            described.update(file=_real(os.path.abspath(namespace["__file__"])), setBefore=earlier)
            described["code"] = reached.imported.packed
        return described

    def _pack_slot(
        self, name: str, choice: Choice, to_pickle: Callable[[str, Choice], bytes], room: int
    ) -> dict[str, Any] | None:
        if (name, choice.slot) in self._failed:
            return None
        entry: dict[str, Any] = {"slot": choice.slot}
        if choice.is_changed:
            entry.update(isChanged=True, isByScript=choice.is_by_script, isRebound=choice.is_rebound)
            entry.update(localPaths=choice.local_paths)
        if choice.value is MISSING:
            return entry
        try:
            is_alias = self.anchors.get(id(choice.value), (name, choice.slot))[:2] != (name, choice.slot)
            if not is_alias:
                self._check(choice, room)
            data = to_pickle(name, choice)
            if len(data) > (room if choice.is_changed else 2 * SMALL_BYTES):
                raise ValueError("it is too large to go with the job")
        except Exception as error:
            _debug("%s of %s is not sent: %s", ".".join(choice.slot), name, error)
            self._failed[name, choice.slot] = str(error)
            self._is_outdated = True
            return None
        return {**entry, "value": data}

    def _check(self, choice: Choice, room: int) -> None:
        if choice.has_new_opaque:
            raise ValueError("it cannot be pickled")
        if choice.digest.size > room:
            raise ValueError("it is too large to go with the job")
        if choice.digest.size > SMALL_BYTES and not self._is_used(choice.slot):
            raise ValueError("it is large, and no function names it")

    def _is_used(self, slot: Slot) -> bool:
        modules = [one.imported.code for one in self.reach.modules.values() if one.imported]
        codes = [inner for code in modules for inner in code.co_consts if isinstance(inner, CodeType)]
        name = name_in_code(slot)
        return name in self._script_words or any(name in mentions_of(code).words for code in codes)

    def tell(self) -> None:
        for name, choices in self._choices.items():
            for choice in choices:
                why = self._failed.get((name, choice.slot))
                has_changed = choice.is_rebound or choice.has_new_opaque or choice.is_by_script
                if why and choice.is_changed and has_changed and self._is_used(choice.slot):
                    tell_of_slot(name, choice.slot, namespace_of(records[name].module).get("__file__") or name, why)
