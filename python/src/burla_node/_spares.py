"""Definitions of the script that the function does not use, and that a pickle which it loads or makes may name."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ._code_pickler import Findings
from ._debug import debug_for
from ._own.slots import is_definition

_debug = debug_for("client")

_MAX_SPARE_BYTES = 2**20
#: Code that names one of each may load a pickle.
_LOADERS = {"load", "loads", "read_pickle", "Unpickler", "load_from_checkpoint"}
_PICKLERS = {"pickle", "_pickle", "cloudpickle", "dill", "joblib", "torch", "allow_pickle", "read_pickle"}
#: As each protocol of pickle writes a name, with what it has between the module and the name.
_NAMED_IN_PICKLE = re.compile(rb"__main__(?:\n|\x94\x8c.|q.X.{4})(\w+)", re.DOTALL)


def _wanted(script: dict[str, Any], findings: Findings, words: set[str], pickles: list[bytes]) -> set[str]:
    """A function goes only if something names it, since its globals go with it."""
    names = {one.__qualname__.partition(".")[0] for one in findings.definitions.values()}
    for data in pickles:
        names.update(name.decode() for name in (_NAMED_IN_PICKLE.findall(data) if b"__main__" in data else ()))
    may_unpickle = "shelve" in words or bool(words & _LOADERS and words & _PICKLERS)
    if may_unpickle:
        names.update(name for name, value in script.items() if isinstance(value, type))
    return names


def spares_of(
    script: dict[str, Any], findings: Findings, words: set[str], pickles: list[bytes], to_pickle: Callable[[Any], bytes]
) -> dict[str, bytes]:
    """By name. A worker loads one when its `__main__` is asked for it, so none can fail a job."""
    spares = {}
    known = dict(findings.definitions)
    for name in sorted(_wanted(script.copy(), findings, words, pickles)):
        value = script.get(name)
        if id(value) in known or not is_definition(value) or getattr(value, "__module__", None) != "__main__":
            continue
        try:
            data = to_pickle(value)
        except Exception as error:
            _debug("workers will not find %s by its name: %s", name, error)
            continue
        if len(data) <= _MAX_SPARE_BYTES:
            spares[name] = data
    findings.definitions = known
    return spares
