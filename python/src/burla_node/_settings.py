"""What the script has set up in its process, besides its own modules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


def capture_settings(to_pickle: Callable[[object], bytes]) -> dict[str, Any]:
    return {}
