"""What the script has set up in its process, besides its own modules. `_worker/settings.py` applies it."""

from __future__ import annotations

import pickle
import sys
import warnings
from typing import Any

from ._debug import debug_for
from ._notices import notify_once
from ._setup import inherited
from ._setup.logs import describe_logging
from ._setup.origins import imported_modules
from ._setup.script import set_up_by_script
from ._setup.state import steps_for_state
from ._setup.step import Step, ToPickle

_debug = debug_for("client")


def _pattern_of(matcher: Any) -> Any:
    """Python's own filters have plain strings, which must match whole."""
    if matcher is None or isinstance(matcher, str):
        return matcher
    return [matcher.pattern, matcher.flags]


def _warning_filters() -> list[list[Any]]:
    """A category goes by its name, so that a worker need not import its package."""
    filters = warnings._get_filters() if hasattr(warnings, "_get_filters") else warnings.filters
    return [
        [action, _pattern_of(message), category.__module__, category.__qualname__, _pattern_of(module), line]
        for action, message, categories, module, line in filters
        for category in (categories if isinstance(categories, tuple) else [categories])
        # Some packages put objects of their own in the place of patterns.
        if all(one is None or isinstance(getattr(one, "pattern", one), str) for one in (message, module))
    ]


def capture_settings(to_pickle: ToPickle) -> dict[str, Any]:
    steps: list[Step]
    try:
        steps, seeded = set_up_by_script(to_pickle)
    except Exception as error:
        # It looks into the user's objects, which may raise anything, and that must not stop a map.
        _debug("cannot read the script's set-up: %s", error)
        notify_once("the script's set-up of packages cannot be read. If calls need it, put it inside the function too.")
        steps, seeded = [], {}
    parent = inherited.settings
    logs = describe_logging(to_pickle)
    logs["loggers"] = {**parent.get("logging", {}).get("loggers", {}), **logs["loggers"]}
    return {
        # An argument need not be valid text.
        "argv": pickle.dumps(list(map(str, sys.argv))),
        "modules": [*parent.get("modules", []), imported_modules()],
        "filters": _warning_filters(),
        "logging": logs,
        "steps": [*parent.get("steps", []), *steps, *steps_for_state(to_pickle)],
        "seeded": {**parent.get("seeded", {}), **seeded},
    }
