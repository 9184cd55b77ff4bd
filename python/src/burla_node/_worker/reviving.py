"""Makes a job's function, and the classes that came with it, out of its code."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, Protocol

from .._frames import Message


class OwnFiles(Protocol):
    """Where this worker has the folders of the user's own modules."""

    def file_for(self, on_client: str) -> str:
        """The `__file__` for a module that the script has from there, with the data that is beside it."""

    def in_scripts_words(self, text: str) -> str:
        """Puts the client's paths in the place of this worker's."""


def revive_function(code: Message, files: OwnFiles) -> tuple[Callable[..., Any], dict[str, type]]:
    """This runs the user's own modules, which may raise anything. The classes are by their tokens."""
    entry = pickle.loads(code.pop("entry"))
    return entry if code["hasClasses"] else (entry, {})
