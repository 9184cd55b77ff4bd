"""Decides which of a module's slots go to workers, and which a worker's own import is trusted with."""

from __future__ import annotations

import os
import sys
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from .._own_modules import namespace_of
from .._wrappers import found_by_name
from .digests import SMALL_BYTES, Digest, digest_of
from .reading import Text
from .records import Record, records
from .slots import MISSING, SCALARS, Slot, is_definition

_PLAIN = (*SCALARS, dict, list, set, tuple, frozenset)


class Choice(NamedTuple):
    slot: Slot
    #: MISSING if the script has deleted it.
    value: Any
    digest: Digest
    is_sent: bool
    #: It is not, or may not be, as the module's own import left it.
    is_changed: bool = False
    #: By the script itself, and not by other modules as they were imported.
    is_by_script: bool = False
    #: It is another object than the import made.
    is_rebound: bool = False
    #: It has gained a part that cannot be pickled.
    has_new_opaque: bool = False
    #: The paths in it for which a worker has its own.
    local_paths: tuple[str, ...] = ()


class Derived(NamedTuple):
    """The names of the globals that imports make from what a worker has its own of."""

    from_machine: frozenset[str]
    from_place: frozenset[str]


class Chooser:
    def __init__(self, name: str, record: Record, text: Text, derived: Derived) -> None:
        self._name, self._record, self._text, self._derived = name, record, text, derived
        self._has_star = any(taken == "*" for _, taken, _ in text.taken)

    def choose(self, values: dict[Slot, Any]) -> list[Choice]:
        choices = []
        #: What is in a class or function that is sent goes with it.
        replaced: set[Slot] = set()
        for slot, value in values.items():
            if slot[:-1] in replaced:
                replaced.add(slot)
            elif not self._belongs_to_others(slot, value):
                choices.append(self._choice(slot, value))
                replaced.update([slot] if choices[-1].is_sent else [])
        for slot in sorted((self._record.first.keys() | self._record.set_by_script) - values.keys()):
            if len(slot) == 1 or (slot[:-1] in values and slot[:-1] not in replaced):
                choices.append(Choice(slot, MISSING, Digest(0, None), True, True, True, True))
        return choices

    def _belongs_to_others(self, slot: Slot, value: object) -> bool:
        """As `from matplotlib import rcParams` does, and a package's submodule."""
        if len(slot) > 1:
            return False
        name = slot[0]
        is_submodule = value is not None and value is sys.modules.get(f"{self._name}.{name}")
        if is_submodule or not name.isidentifier() or value is sys.path or value is sys.modules:
            return True
        if is_definition(value):
            return False
        for origin, taken, alias in self._text.taken:
            module = sys.modules.get(origin) if alias in (name, "*") and origin not in records else None
            if (
                isinstance(module, ModuleType)
                and namespace_of(module).get(name if taken == "*" else taken, MISSING) is value
            ):
                return True
        return False

    def _choice(self, slot: Slot, value: Any) -> Choice:
        record = self._record
        now, first, imported = digest_of(value), record.first.get(slot), record.imported.get(slot)
        is_unlike_text = self._is_unlike_text(slot, value, now)
        is_by_script = now != imported or slot in record.set_by_script or now.is_from_script
        is_changed = is_by_script or now != first or is_unlike_text
        is_rebound = first is None or now.identity != first.identity
        has_new_opaque = bool(now.opaque - imported.opaque if imported and not is_unlike_text else now.opaque)
        paths = self._local_paths(slot)
        is_sent = is_changed or (not paths and self._may_differ(slot, value, now))
        return Choice(slot, value, now, is_sent, is_changed, is_by_script, is_rebound, has_new_opaque, paths)

    def _is_unlike_text(self, slot: Slot, value: Any, now: Digest) -> bool:
        """For what was changed before there was a record, or is left over from before a reload."""
        if len(slot) > 1 or not self._text.statements:
            return False
        name = slot[0]
        if isinstance(value, type) and self._is_displaced(value):
            return True
        if name not in self._text.bound:
            is_own_function = type(value) is FunctionType and value.__globals__ is namespace_of(self._record.module)
            is_left_over = is_own_function and value.__qualname__ == name and value.__code__.co_filename[:1] != "<"
            return is_left_over or (self._record.code is None and not self._has_star)
        if self._record.code is not None or name not in self._text.literals:
            return False
        literal = self._text.literals[name]
        return type(value) is not type(literal) or bool(now.opaque) or repr(value) != repr(literal)

    def _is_displaced(self, definition: Any) -> bool:
        """It was imported from another of the user's modules, where something else has its name by now."""
        is_imported = definition.__module__ != self._name and definition.__module__ in records
        return is_imported and found_by_name(definition) not in (None, definition)

    def _may_differ(self, slot: Slot, value: Any, now: Digest) -> bool:
        """Whether to send an unchanged value, which a worker's import may make from another clock, file or `argv`."""
        if is_definition(value):
            return type(value) is FunctionType and len(slot) == 1 and self._is_displaced(value)
        if now.opaque or now.size > SMALL_BYTES:
            return False
        if slot[0] in self._derived.from_machine or slot[0] in self._text.unseeded:
            return False
        if len(slot) == 1:
            return True
        holder = namespace_of(self._record.module).get(slot[0])
        has_ordinary_metaclass = type(holder).__name__ in ("type", "ABCMeta")
        return has_ordinary_metaclass and type(value) in _PLAIN and not slot[-1].startswith(("_", "<"))

    def _local_paths(self, slot: Slot) -> tuple[str, ...]:
        if slot[0] not in self._derived.from_place:
            return ()
        paths = self._record.paths.get(slot, set())
        may_be_scripts = self._record.code is None and slot in self._record.set_by_script
        if not may_be_scripts or slot[0] in self._derived.from_machine:
            return tuple(paths)
        file = namespace_of(self._record.module).get("__file__") or ""
        source = self._record.source or b""
        return tuple(one for one in paths if file.startswith(one) or os.fsencode(os.path.basename(one)) in source)
