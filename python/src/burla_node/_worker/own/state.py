"""Lays the state that the script has in its modules over what their imports have made here."""

from __future__ import annotations

import importlib
import io
import pickle
import sys
from collections import deque
from types import ModuleType
from typing import Any

from ..._debug import debug_for
from ..._frames import Message
from ..._own.digests import Digest, digest_of
from ..._own.merging import CONTAINERS, Kept, Merge, refill
from ..._own.notices import tell_of_slot
from ..._own.slots import MISSING, SCALARS, Slot, follow, read_slot, slots_of, write_slot

_debug = debug_for("worker")

#: A module's name, and a slot of it.
_Key = tuple[str, Slot]


class Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, state: ModuleState) -> None:
        super().__init__(io.BytesIO(data))
        self._state = state
        self.kept: list[Kept] = []
        #: By id, what it has taken from modules.
        self.anchored: dict[int, object] = {}

    def persistent_load(self, pid: Any) -> object:
        if isinstance(pid, str):
            self.kept.append(Kept(pid))
            return self.kept[-1]
        value = self._state.value_at(*pid)
        self.anchored[id(value)] = value
        return value


class ModuleState:
    def __init__(self, modules: dict[str, Message]) -> None:
        self._shipped = modules
        self._entries = {(name, tuple(one["slot"])): one for name in modules for one in modules[name]["state"]}
        #: Those that have run to their end.
        self._modules: dict[str, ModuleType] = {}
        #: The slots of those modules that may still have to be laid.
        self._queue: deque[_Key] = deque()
        #: Those that are laid, or are being laid.
        self._laid: set[_Key] = set()
        #: Laid slots as they were before a module ran, which may repeat what it did to them in the script.
        self._marks: dict[_Key, Digest] = {}
        #: Containers that imports fill, with what those had put in them here.
        self._unfilled: dict[_Key, tuple[Any, Any]] = {}
        #: By id, an object and the one slot that may change it in place.
        self._owners: dict[int, tuple[object, _Key]] = {}

    def before_run(self, name: str) -> None:
        """Makes other modules look as they did when the script imported this one."""
        for module, slots in self._shipped[name].get("setBefore", {}).items():
            for slot in slots:
                self._lay_early((module, tuple(slot)))
        for key in self._laid - self._marks.keys():
            self._marks[key] = digest_of(self._read(key))
        # A registry may refuse a name that it has already.
        while self._unfilled:
            refill(*self._unfilled.popitem()[1])

    def _lay_early(self, key: _Key) -> None:
        try:
            importlib.import_module(key[0])
            self._lay(key)
        except Exception as error:
            _debug("%s of %s has to wait for the end of the imports: %s", key[1], key[0], error)
            self._laid.discard(key)

    def after_run(self, name: str, module: ModuleType) -> None:
        self._modules[name] = module
        for slot, value in slots_of(module).items():
            if type(value) not in SCALARS and not self._entries.get((name, slot), {}).get("isRebound"):
                self._owners.setdefault(id(value), (value, (name, slot)))
        self._queue += [(name, tuple(one["slot"])) for one in self._shipped[name]["state"]]

    def settle(self) -> None:
        """When no module is running. Laying a slot may run more of them."""
        self._lay_queued()
        marks, self._marks = self._marks, {}
        disturbed = [key for key, mark in marks.items() if digest_of(self._read(key)) != mark]
        self._laid.difference_update(disturbed)
        self._queue += [key for key in self._entries if key in disturbed] if disturbed else []
        self._lay_queued()
        self._marks.clear()

    def _lay_queued(self) -> None:
        while self._queue:
            self._lay_or_tell(self._queue.popleft())

    def value_at(self, module: str, slot: Slot, steps: Any) -> object:
        holder = sys.modules.get(module) or importlib.import_module(module)
        self._lay_or_tell((module, slot))
        value = read_slot(holder, slot)
        if value is MISSING:
            raise pickle.UnpicklingError(f"{module} has no {'.'.join(slot)} on this worker")
        return follow(value, steps)

    def _read(self, key: _Key) -> Any:
        return read_slot(self._modules[key[0]], key[1])

    def _lay_or_tell(self, key: _Key) -> None:
        try:
            self._lay(key)
        except Exception as error:
            _debug("cannot give %s the script's %s: %s", key[0], key[1], error)
            if self._entries[key].get("isChanged"):
                tell_of_slot(*key, self._shipped[key[0]].get("file", key[0]), f"{error}")

    def _lay(self, key: _Key) -> None:
        entry = self._entries.get(key)
        if entry is None or key in self._laid or key[0] not in self._modules:
            return
        self._laid.add(key)
        value = self._merged(key, entry) if "value" in entry else MISSING
        write_slot(self._modules[key[0]], key[1], value)
        self._marks.pop(key, None)

    def _merged(self, key: _Key, entry: Message) -> object:
        unpickler = Unpickler(entry["value"], self)
        copy = unpickler.load()
        here = self._read(key)

        def may_change(part: object) -> bool:
            return not entry.get("isRebound") and self._owners.setdefault(id(part), (part, key))[1] == key

        is_filled_by_imports = type(here) in CONTAINERS and type(copy) is type(here) and not entry.get("isByScript")
        unfilled = here.copy() if is_filled_by_imports and len(copy) > len(here) else None
        merge = Merge(
            bool(entry.get("isChanged")), set(entry.get("localPaths", ())), may_change, set(unpickler.anchored)
        )
        value = merge.run(here, copy, unpickler.kept)
        if unfilled is not None and value is here:
            self._unfilled[key] = (here, unfilled)
        if merge.placed:
            # A function of the script that came in the pickle may have brought a part of it as a global.
            main = vars(sys.modules["__main__"])
            main.update({name: merge.placed[id(one)][1] for name, one in main.items() if id(one) in merge.placed})
        return value
