"""Sets a worker's process up as the script's is."""

from __future__ import annotations

from .._frames import Message
from .paths.strays import StrayFiles


def apply_before_loading(settings: Message | None, terms: Message, strays: StrayFiles) -> None:
    """Ahead of the user's own modules. Code of version 1 has no settings."""


def apply_after_loading(settings: Message | None, strays: StrayFiles) -> None:
    """Once the function is there, and before its first call."""
