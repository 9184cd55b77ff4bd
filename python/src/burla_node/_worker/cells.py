"""The parts of spec/values.md that every worker writes."""

from __future__ import annotations

from typing import Any

from .._cbor import UNDEFINED

#: Kinds of trees.
BUFFER, ERROR, _DETAILED = 17, 18, 20
#: The flags of a property.
HIDDEN, SHOWN = 6, 7


def with_properties(tree: list[Any], properties: list[Any]) -> list[Any]:
    """`properties` is a flat list of key, flags and value."""
    return [_DETAILED, tree, UNDEFINED, properties, UNDEFINED, 0]
