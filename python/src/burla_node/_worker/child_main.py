"""What a process that `multiprocessing` has spawned from a call runs in place of the script's top level."""

from __future__ import annotations

import os
import pickle
import sys
from pathlib import Path

from burla_node import _cbor
from burla_node._frames import Message
from burla_node._worker.own.children import PARCEL_VARIABLE
from burla_node._worker.own.files import OwnFiles
from burla_node._worker.reviving import revive_script


class _WorkersFiles:
    def __init__(self, places: dict[str, str]) -> None:
        self._places = places

    def file_for(self, on_client: str) -> str:
        return self._places.get(on_client, on_client)

    def in_scripts_words(self, text: str) -> str:
        return text


def _files_here(code: Message) -> OwnFiles:
    return _WorkersFiles(code["places"])


def _start() -> None:
    file = Path(os.environ[PARCEL_VARIABLE])
    code = _cbor.loads(file.read_bytes())
    revive_script(code, _files_here(code))
    late = file.with_name(f"{file.name}.late")
    if late.exists():
        pickle.loads(late.read_bytes())
    main = vars(sys.modules["__main__"])
    # `multiprocessing` makes another `__main__` out of this module's globals. The functions keep the first.
    spare = main["__getattr__"]
    own = globals()
    for name in [name for name in own if not name.startswith("__")]:
        del own[name]
    own["__getattr__"] = lambda name: main[name] if name in main else spare(name)


if __name__ == "__mp_main__":
    _start()
