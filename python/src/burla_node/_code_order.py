"""What an order says of the code that it is for."""

from __future__ import annotations

import sys
from typing import Any

from . import _current_link
from ._capture import Captured
from ._environment import imports, installation
from ._files import working_folder
from ._frames import Message

PYTHON = "{}.{}".format(*sys.version_info)


def code_order(name: object, captured: Captured, options: Message, mounts: list[Any], is_stored: bool) -> Message:
    # A nested job gets the environment that its worker has.
    environment = {} if _current_link.in_worker else {"installation": installation(), "imports": imports(is_stored)}
    return {
        "name": str(name)[:128] or None,
        "python": PYTHON,
        "code": captured.code,
        **environment,
        "named": captured.volumes,
        "mounts": mounts,
        "folder": working_folder(),
        "strings": captured.strings,
        "options": options,
    }
