import bz2
import ctypes
import hashlib
import lzma
import sqlite3
import ssl
import uuid
import zlib
from xml.etree import ElementTree

from burla_node import remote_parallel_map


def inspect(text):
    data = text.encode() * 50
    return {
        "packed": [len(codec.compress(data)) for codec in (bz2, lzma, zlib)],
        "key": hashlib.pbkdf2_hmac("sha256", data, b"salt", 10).hex()[:12],
        "upper": sqlite3.connect(":memory:").execute("select upper(?)", [text]).fetchone()[0],
        "length": ctypes.CDLL(None).strlen(data),
        "verifies": ssl.create_default_context().verify_mode.name,
        "id": str(uuid.uuid5(uuid.NAMESPACE_DNS, text)),
        "tag": ElementTree.fromstring(f"<{text}/>").tag,
        "japanese": "水".encode("shift_jis"),
    }


print(*remote_parallel_map(inspect, ["alpha", "beta"]), sep="\n")
