"""What the `env` argument asks for, and which variables stay behind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ._cbor import UNDEFINED
from ._errors import ConfigurationError
from ._notices import notify_once


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value != "" and "=" not in value and "\0" not in value


def variables_asked_for(env: Any) -> dict[str, Any]:
    if env is None:
        return {}
    if isinstance(env, Mapping):
        return dict(env)
    if not isinstance(env, (list, tuple, set, frozenset)) or not all(map(_is_name, env)):
        # It may hold a secret, so the message does not show it.
        raise ConfigurationError('env must be a list of names or a dict of strings, with no "=" in a name.')
    for name in env:
        if name not in os.environ:
            notify_once(f"env names {name}, which is not set here, so workers will not have it either.")
    return {name: os.environ[name] for name in sorted(env) if name in os.environ}


def variables_to_send(env: Any) -> dict[str, Any]:
    """All are named here, since the bridge has the variables only as they were when it started.

    One that stays behind is `undefined`. One that `env` gives as None is left out, so no worker watches for it.
    """
    left_behind = dict.fromkeys(filter(_is_name, os.environ), UNDEFINED)
    return {**left_behind, **variables_asked_for(env)}
