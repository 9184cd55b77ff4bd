"""How any process of a job asks its node for a part of the script's environment."""

from __future__ import annotations

import _socket
import json
from typing import Any

from ..._errors import BurlaError


def mirrored(on_client: str) -> str:
    """As listings have a path of the client's machine. `C:\\lab` is `C/lab`."""
    is_of_windows = on_client[1:2] == ":" or on_client.startswith("\\\\")
    return (on_client.replace(":", "", 1).replace("\\", "/") if is_of_windows else on_client).lstrip("/")


class Node:
    def __init__(self, layout: str, socket: str) -> None:
        self.layout, self._socket = layout, socket

    def file(self, on_client: str) -> str:
        """Where the layout has an installed file or folder."""
        return f"{self.layout}/files/{mirrored(on_client)}".rstrip("/")

    def ask(self, **question: str) -> dict[str, Any]:
        """Each question has a connection of its own, so threads and forked processes need no lock."""
        pieces = []
        line = _socket.socket(_socket.AF_UNIX)
        try:
            # The script may have set a default time-out, and a large package takes minutes.
            line.settimeout(None)
            line.connect(self._socket)
            line.sendall(json.dumps(question).encode())
            line.shutdown(_socket.SHUT_WR)
            while piece := line.recv(2**20):
                pieces.append(piece)
        finally:
            line.close()
        if not pieces:
            raise BurlaError(f"this node cannot get {question.get('name') or question.get('path')} for the job")
        answer: dict[str, Any] = json.loads(b"".join(pieces))
        return answer
