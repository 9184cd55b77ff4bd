"""Generators of random numbers, which would give each worker the same draws if they were copied."""

from __future__ import annotations

from typing import Any


class Generators:
    """Is shown each object that is pickled with a function."""

    def reduce(self, value: object) -> Any:
        """As `reducer_override`."""
        return NotImplemented

    def tell(self, input_count: int | None, max_parallelism: int | None) -> None:
        """Gives the notices for a map."""
