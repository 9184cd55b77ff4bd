"""What the `env` argument asks for."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ._errors import ConfigurationError
from ._link import notify

_told: set[str] = set()


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value != "" and "=" not in value and "\0" not in value


def variables_to_send(env: Any) -> dict[str, Any] | None:
    """Names are looked up here, since the bridge has the variables only as they were when it started."""
    if env is None:
        return None
    if isinstance(env, Mapping):
        return dict(env)
    if not isinstance(env, (list, tuple, set, frozenset)) or not all(map(_is_name, env)):
        # It may hold a secret, so the message does not show it.
        raise ConfigurationError('env must be a list of names or a dict of strings, with no "=" in a name.')
    for name in env:
        if name not in os.environ and name not in _told:
            _told.add(name)
            notify(f"env names {name}, which is not set here, so workers will not have it either.")
    return {name: os.environ[name] for name in sorted(env) if name in os.environ}
