"""What a worker passes on to the maps that its calls start."""

from __future__ import annotations

from typing import Any

#: Those of the worker's own job. Empty in a script.
settings: dict[str, Any] = {}
