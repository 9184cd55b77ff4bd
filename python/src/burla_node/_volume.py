from __future__ import annotations

import builtins
import os
import re
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple, Union

from ._aio import both_ways
from ._current_link import current_link
from ._errors import ConfigurationError
from ._lacking import add_lacking_members, refuse_arguments
from ._volume_as_in_modal import AsInModal

DEFAULT_MOUNT = "/workspace/shared"

Name = Union[str, int, "os.PathLike[str]"]

#: Set in a worker, whose volumes are its node's business and not a client's.
in_worker: Callable[[Volume, str, list[Any]], Any] | None = None


class VolumeEntry(NamedTuple):
    name: str
    bytes: int
    modified_at: datetime


def _text(name: Name) -> str:
    if isinstance(name, (str, os.PathLike)):
        return os.fspath(name)
    if hasattr(name, "__index__"):
        return str(int(name))
    raise ConfigurationError(f"A name in a volume is a string; got {name!r}.")


class Volume(AsInModal):
    """Files that every machine of the mesh can read and write. Use `volume(name)` or `shared`."""

    def __init__(self, name: str, lazy: bool = False, api_key: str | None = None) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z\d][\w.-]{0,63}", name, re.ASCII):
            raise ConfigurationError(
                "A volume's name is up to 64 letters, digits, dots, dashes and underscores, "
                f"and starts with a letter or digit; got {name!r}."
            )
        self.name = name
        self.lazy = bool(lazy)
        self._api_key = api_key

    @staticmethod
    def from_name(name: str, *, create_if_missing: bool = False, version: int | None = None, **others: Any) -> Volume:
        """As `volume(name)`. Every name is a volume, empty until it is written to. There is one version."""
        refuse_arguments("Volume.from_name", others)
        return Volume(name)

    def path(self, *parts: Name) -> str:
        """Where that file is on this machine. A function has all files there, and a script those it has fetched."""
        return str(self._do("path", [_text(part) for part in parts]))

    def fetch(self, name: Name) -> str:
        """Brings the latest version of a file, or of a folder's files, to this machine, and returns its path."""
        return str(self._do("fetch", [_text(name)]))

    def put(self, source: str | os.PathLike[str] | bytes, name: Name = "") -> None:
        """Stores bytes, a file or a folder's files. By default a file keeps its name, and a folder's go to the top."""
        is_data = isinstance(source, (bytes, bytearray, memoryview))
        self._do("put", [bytes(source) if is_data else os.path.abspath(source), _text(name)])  # type: ignore[arg-type]

    def list(self, folder: Name = "") -> builtins.list[VolumeEntry]:
        """The committed files in a folder and below it, by name."""
        return [
            VolumeEntry(
                one["name"], int(one["bytes"]), datetime.fromisoformat(one["modifiedAt"].replace("Z", "+00:00"))
            )
            for one in self._do("list", [_text(folder)])
        ]

    def remove(self, name: Name) -> int:
        """Removes a file, or a folder with its files. Returns how many there were."""
        return int(self._do("remove", [_text(name)]))

    @both_ways
    def commit(self) -> None:
        """Commits what has been written here, without waiting for the call to end or a job to start."""
        self._do("commit", [])

    @both_ways
    def reload(self) -> None:
        """Brings this machine's files up to date: all of them, or of a lazy volume those that are here."""
        self._do("reload", [])

    def _do(self, method: str, args: builtins.list[Any]) -> Any:
        if in_worker:
            return in_worker(self, method, args)
        options = {"lazy": self.lazy, "apiKey": self._api_key}
        order = {"type": "volume", "method": method, "name": self.name, "options": options, "args": args}
        return current_link().ask(order)

    def __reduce__(self) -> Any:
        # The key stays with the script.
        return Volume, (self.name, self.lazy)

    def __repr__(self) -> str:
        return f"volume({self.name!r}{', lazy=True' if self.lazy else ''})"


add_lacking_members(Volume)


def volume(name: str, lazy: bool = False, api_key: str | None = None) -> Volume:
    """The volume of that name. With `lazy`, workers get only the files that they `fetch`."""
    return Volume(name, lazy, api_key)


#: The default volume, which workers have at /workspace/shared.
shared = Volume("shared")
