"""Tells the user's own modules from Python's and from installed packages."""

from __future__ import annotations

import functools
import os
import sys
from types import ModuleType
from typing import Any

from ._debug import debug_for
from ._worker.paths.hook import unwatched

_debug = debug_for("client")

_STANDARD_DIR = os.path.join(os.path.dirname(os.__file__), "")
#: The script travels by value, and every worker has the other two before it reads any code.
_NEVER_OWN = {"__main__", "__mp_main__", "burla_node", "cloudpickle"}

#: By name, the id of the module that was judged last. `_judged` has the same as pairs.
_identities: dict[str, int] = {}
_judged: set[tuple[str, int]] = set()
#: The names of those that are the user's.
_own: set[str] = set()


def namespace_of(module: ModuleType) -> dict[str, Any]:
    """Unlike `vars`, this does not wake a module that is loaded lazily."""
    namespace: dict[str, Any] = object.__getattribute__(module, "__dict__")
    return namespace


@functools.cache
def _recorded_in(folder: str) -> frozenset[str]:
    """The files that distributions have installed there, as `pip install --target` does."""
    paths: list[str] = []
    try:
        with unwatched:
            infos = [name for name in os.listdir(folder) if name.endswith(".dist-info")]
            for record in filter(os.path.exists, (os.path.join(folder, name, "RECORD") for name in infos)):
                with open(record, encoding="utf-8", errors="replace") as lines:
                    paths += [line.partition(",")[0] for line in lines]
    except OSError as error:
        _debug("cannot tell what is installed in %s: %s", folder, error)
    return frozenset(paths)


def is_own_file(name: str, file: str) -> bool:
    """Whether the module of that name is the user's, if it comes from that file."""
    if name.partition(".")[0] in _NEVER_OWN or file.startswith((_STANDARD_DIR, "<")):
        return False
    parts = os.path.abspath(file).split(os.sep)
    if "site-packages" in parts or "dist-packages" in parts:
        return False
    folders = [os.path.join(os.path.abspath(entry), "") for entry in sys.path if isinstance(entry, str)]
    path = os.sep.join(parts)
    return not any(path.startswith(one) and path[len(one) :] in _recorded_in(one) for one in folders)


def _is_own(name: str, module: ModuleType) -> bool:
    namespace = namespace_of(module)
    if isinstance(file := namespace.get("__file__"), str):
        # Packages make modules up, and give them a bare name as their file.
        is_made_up = not os.path.isabs(file) and not os.path.exists(file)
        return not is_made_up and is_own_file(name, file)
    try:
        folders = list(getattr(namespace.get("__spec__"), "submodule_search_locations", None) or ())
    except (KeyError, AttributeError) as error:
        _debug("the namespace package %s has lost its parent: %s", name, error)
        return False
    return any(os.path.isdir(one) and is_own_file(name, os.path.join(one, "__init__.py")) for one in folders)


def own_modules() -> dict[str, ModuleType]:
    """In the order in which their imports ended. A namespace package is among them, and has no `__file__`."""
    modules = sys.modules.copy()
    # Every map asks, and a large package has a thousand modules, so no loop of ours goes over those that are known.
    for name, identity in set(zip(modules, map(id, modules.values()))) - _judged:
        module = modules[name]
        if issubclass(type(module), ModuleType) and _is_own(name, module):
            _own.add(name)
        else:
            _own.discard(name)
        _judged.discard((name, _identities.get(name, 0)))
        _judged.add((name, identity))
        _identities[name] = identity
    return {name: modules[name] for name in filter(_own.__contains__, modules)}
