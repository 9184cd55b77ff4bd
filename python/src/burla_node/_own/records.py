"""What this process knows of each of the user's modules: how it was imported, and what has changed in it since."""

from __future__ import annotations

import itertools
import os
from types import CodeType, ModuleType

from .._debug import debug_for
from .._own_modules import namespace_of
from .._worker.paths.hook import unwatched
from .digests import SMALL_BYTES, Digest, digest_of
from .slots import Slot, is_absolute_path, is_definition, slots_of, walk

_debug = debug_for("client")


def read_source(file: str) -> bytes | None:
    try:
        with unwatched, open(file, "rb") as stream:
            return stream.read()
    except OSError as error:
        _debug("cannot read the module %s: %s", file, error)
        return None


def _paths_in(value: object, folder: str) -> set[str]:
    """Also strings such as "sqlite:///FOLDER/runs.db"."""
    if is_definition(value):
        return set()
    parts = [part for _, part in walk(value)]
    parts += [key for one in parts if type(one) in (dict, set, frozenset) for key in itertools.islice(one, 8)]
    near = os.path.join(os.path.dirname(folder) if folder.count("/") > 1 else folder, "")
    return {str(part) for part in parts if is_absolute_path(part) or (type(part) is str and near in part[:4096])}


class Record:
    def __init__(self, module: ModuleType, source: bytes | None, code: CodeType | None) -> None:
        """At the end of the module's import, or else as soon after it as can be, and without `code`."""
        self.module, self.source, self.code = module, source, code
        #: A reload gives the module another.
        self.spec = namespace_of(module).get("__spec__")
        values = slots_of(module)
        folder = os.path.dirname(namespace_of(module).get("__file__") or "")
        #: Each slot as it was first seen.
        self.first = {slot: digest_of(value) for slot, value in values.items()}
        #: The same, but for what later imports have changed.
        self.imported: dict[Slot, Digest] = dict(self.first)
        #: The absolute paths that each slot first held.
        self.paths = {slot: paths for slot, value in values.items() if (paths := _paths_in(value, folder))}
        #: The slots that the script has changed, or may have before this record was made.
        self.set_by_script: set[Slot] = set()
        #: By module, the slots that the script had changed when it imported this one.
        self.set_before: dict[str, list[Slot]] = {}

    def changes(self) -> dict[Slot, Digest]:
        """Since the last import. This is asked at each one, so large values are not read again."""
        changed = {}
        for slot, value in slots_of(self.module).items():
            known = self.imported.get(slot)
            is_same_large = known is not None and known.size > SMALL_BYTES and known.identity == id(value)
            if not is_same_large and slot not in self.set_by_script and (now := digest_of(value)) != known:
                changed[slot] = now
        return changed


#: By the module's name.
records: dict[str, Record] = {}
#: In a worker, the modules that came with the job and that have not run yet.
waiting: set[str] = set()
