"""Messages on a pipe, as spec/framing.md has them."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

from . import _cbor

Message = dict[str, Any]

_PREFIX = struct.Struct(">II")


def encode(fields: Message, payload: bytes = b"") -> bytes:
    header = _cbor.dumps(fields)
    piece = (_PREFIX.pack(0, len(payload)), payload) if payload else ()
    return b"".join((_PREFIX.pack(len(header), len(payload)), header, *piece))


def read(stream: IO[bytes]) -> Iterator[Message]:
    """Until the stream ends. On a pipe, nothing comes between a header and its payload."""
    while len(prefix := stream.read(_PREFIX.size)) == _PREFIX.size:
        header_bytes, payload_bytes = _PREFIX.unpack(prefix)
        header = stream.read(header_bytes)
        payload = stream.read(payload_bytes) if payload_bytes and stream.read(_PREFIX.size) else b""
        if len(header) < header_bytes or len(payload) < payload_bytes:
            return
        yield {**_cbor.loads(header), "payload": payload}
