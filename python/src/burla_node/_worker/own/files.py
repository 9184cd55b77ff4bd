from __future__ import annotations

from typing import Protocol


class OwnFiles(Protocol):
    """Where this worker has the folders of the user's own modules."""

    def file_for(self, on_client: str) -> str:
        """The `__file__` for a module that the script has from there, with the data that is beside it."""

    def in_scripts_words(self, text: str) -> str:
        """Puts the client's paths in the place of this worker's."""
