"""Puts a function's code, options and image together, as the order for a pool has them."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._capture import Captured, capture
from .._code_order import PYTHON, code_order
from .._frames import Message
from .._options import mounts_of
from .definition import Definition, Served
from .from_source import capture_source
from .image import Image
from .options import for_client
from .placement import placement


class Code(NamedTuple):
    order: Message
    captured: Captured
    is_from_source: bool


def code_of(served: Served, definition: Definition, sample: list[Any], scaling: Message) -> Code:
    options, image = definition.options, definition.options.get("image")
    python = (isinstance(image, Image) and image.python_version) or placement.scripts_python
    own = image.describe(python) if isinstance(image, Image) else {}
    settings = {**for_client(options, own.get("env", {})), **definition.manner, **scaling}
    settings["image"] = own.get("image", settings["image"])
    is_from_source = python != PYTHON or served.subject.__module__ in placement.sources
    if is_from_source:
        captured = capture_source(served, python)
    else:
        captured = capture(served, sample, has_files=settings["files"] is not None, is_for_pool=True)
    order = code_order(definition.name, captured, settings, mounts_of(options.get("volumes") or {}), is_stored=True)
    environment = own and {**own["ownEnvironment"], "isOtherPython": python != placement.scripts_python}
    order.update(python=python, ownEnvironment=environment or None, imageSteps=own.get("imageSteps"))
    return Code(order, captured, is_from_source)
