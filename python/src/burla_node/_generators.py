"""Generators of random numbers, which would give each worker the same draws if they were copied."""

from __future__ import annotations

import sys
from collections import Counter
from typing import Any

from ._generator_shapes import is_generator_class, reduce_global_generator
from ._notices import notify_once

#: Where a generator keeps another, which is then no news.
_PARTS = ("bit_generator", "_bit_generator", "_seed_seq")


def _public_name(kind: type) -> str:
    """`numpy.random.Generator`, and not the private module that defines it."""
    parts = kind.__module__.split(".")
    for count in range(1, len(parts) + 1):
        module = ".".join(parts[:count])
        if module != "__main__" and getattr(sys.modules.get(module), "__dict__", {}).get(kind.__name__) is kind:
            return f"{module}.{kind.__name__}"
    return kind.__name__


class Generators:
    """Is shown each object that is pickled with a function."""

    def __init__(self) -> None:
        #: By id. Those that are part of another are in `_parts` instead.
        self._copied: dict[int, object] = {}
        self._parts: dict[int, object] = {}
        self._is_in_inputs = False

    def begin_inputs(self) -> None:
        """A generator that comes with an input is that call's alone."""
        self._is_in_inputs = True

    def reduce(self, value: object) -> Any:
        """As `reducer_override`."""
        if not is_generator_class(type(value)):
            return NotImplemented
        reduced = reduce_global_generator(value)
        if reduced is NotImplemented and not self._is_in_inputs:
            self._note(value)
        return reduced

    def _note(self, generator: object) -> None:
        if id(generator) not in self._parts:
            self._copied[id(generator)] = generator
        for name in _PARTS:
            if (part := getattr(generator, name, None)) is not None:
                self._parts[id(part)] = part

    def tell(self, input_count: int | None, max_parallelism: int | None) -> None:
        """Gives the notices for that many calls."""
        if input_count == 1 or max_parallelism == 1:
            return
        for kind, count in Counter(map(type, self._copied.values())).items():
            has_one_for_each_input = input_count is not None and count >= input_count
            if not has_one_for_each_input:
                notify_once(
                    f"the function uses a {_public_name(kind)}, which is a random generator. Each worker gets a copy "
                    "in its present state, so their draws repeat each other. Seed a generator from each input inside "
                    "the function, or pass one with each input."
                )
