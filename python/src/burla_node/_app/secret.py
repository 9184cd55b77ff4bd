from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import add_lacking_members


class Secret(Declared):
    """Environment variables for a function's workers. They go with each job, and are stored with a spawned one."""

    def __init__(self, values: Mapping[str, str | None], names: Iterable[str] = ()) -> None:
        self._values, self._names = dict(values), list(names)

    @staticmethod
    def from_dict(env_dict: Mapping[str, str | None]) -> Secret:
        is_text = isinstance(env_dict, Mapping) and all(isinstance(one, (str, type(None))) for one in env_dict.values())
        if not is_text:
            # It may hold a secret, so the message does not show it.
            raise ConfigurationError("Secret.from_dict takes a dict of strings.")
        return Secret(env_dict)

    @staticmethod
    def from_local_environ(env_keys: Iterable[str]) -> Secret:
        if isinstance(env_keys, str):
            raise ConfigurationError(f"Secret.from_local_environ takes a list of names, such as [{env_keys!r}].")
        return Secret({}, env_keys)

    def read(self) -> dict[str, str | None]:
        """Not before a call, since a worker that imports the user's module may well lack the variables."""
        missing = [name for name in self._names if name not in os.environ]
        if missing:
            raise ConfigurationError(
                f"a Secret names {', '.join(missing)}, which is not set here. "
                "If a function makes this call, give that function the Secret too."
            )
        return {**self._values, **{name: os.environ[name] for name in self._names}}

    def __reduce__(self) -> Any:
        """A worker would look the names up among its own variables."""
        known = {name: os.environ[name] for name in self._names if name in os.environ}
        return Secret, ({**self._values, **known}, [name for name in self._names if name not in known])

    def __repr__(self) -> str:
        return f"Secret({', '.join([*self._values, *self._names])})"


add_lacking_members(Secret)
