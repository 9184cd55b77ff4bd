"""What a process that `multiprocessing` has spawned from a call runs in place of the script's top level."""

from __future__ import annotations

import os
import pickle
import sys
from pathlib import Path

from burla_node import _cbor
from burla_node._worker.environment.entering import current
from burla_node._worker.own.children import PARCEL_VARIABLE
from burla_node._worker.paths.module_paths import ModulePaths
from burla_node._worker.reviving import revive_script


def _start() -> None:
    file = Path(os.environ[PARCEL_VARIABLE])
    code = _cbor.loads(file.read_bytes())
    revive_script(code, ModulePaths(current()))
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
