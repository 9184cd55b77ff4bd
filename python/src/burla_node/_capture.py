"""Makes a job's code out of a function: its pickle, the files that it imports, and what else it names."""

from __future__ import annotations

import dis
import linecache
import re
import uuid
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle

from . import _cbor
from ._debug import debug_for
from ._errors import SerializationError
from ._generators import Generators
from ._named_strings import NamedStrings
from ._packages import Needs
from ._settings import capture_settings
from ._values import MAX_VALUE_BYTES, Packer, Pickler, shipped_classes
from ._volume import Volume, volume

_debug = debug_for("client")

CODE_VERSION = 2
_IMPORT_NAME = dis.opmap["IMPORT_NAME"]

_tokens: WeakKeyDictionary[type, str] = WeakKeyDictionary()


class Captured(NamedTuple):
    code: bytes
    distributions: list[dict[str, Any]]
    #: None if the function can reach no volume.
    volumes: list[dict[str, Any]] | None
    #: Of the classes that the code has by value.
    tokens: dict[type, str]
    #: Those that may name files. None for a job without `files`.
    strings: list[str] | None
    generators: Generators


class _Reader(Pickler):
    """Notes what a pickle refers to, as it is written."""

    def __init__(self) -> None:
        super().__init__()
        self.modules: set[str] = set()
        self.names: set[str] = set()
        self.classes: list[type] = []
        self.volumes: list[Volume] = []
        self.makes_volumes = False
        self.strings = NamedStrings()
        self.lines: dict[str, dict[str, str]] = {}
        self.generators = Generators()

    def reducer_override(self, obj: object) -> Any:
        if (fresh := self.generators.reduce(obj)) is not NotImplemented:
            return fresh
        reduced = super().reducer_override(obj)
        if isinstance(obj, PurePath):
            self.strings.add_value(obj)
        elif isinstance(obj, ModuleType):
            self.modules.add(obj.__name__)
        elif isinstance(obj, CodeType):
            self._read_code(obj)
        elif isinstance(obj, Volume):
            self.volumes.append(obj)
        elif not isinstance(obj, (type, FunctionType, BuiltinFunctionType)):
            # A ufunc, say, is pickled by its name alone.
            self.modules.update(filter(None, [type(obj).__module__] if callable(obj) else []))
        elif reduced is NotImplemented:
            self.modules.add(obj.__module__ or "")
            self.makes_volumes |= obj is volume or obj is Volume
        elif isinstance(obj, type):
            self._read_class(obj)
        elif isinstance(obj, FunctionType):
            self._read_function(obj)
        return reduced

    def _read_class(self, kind: type) -> None:
        if kind.__module__ != "builtins":
            self.classes.append(kind)
            self.strings.add_class(kind)

    def _read_function(self, function: FunctionType) -> None:
        self.strings.add_function(function)
        if _IMPORT_NAME in function.__code__.co_code[::2]:
            # For its relative imports.
            self.modules.add(function.__globals__.get("__package__") or "")

    def _read_code(self, code: CodeType) -> None:
        self.names.update(code.co_names)
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                self._read_code(inner)
        if _IMPORT_NAME in code.co_code[::2]:
            self.modules.update(step.argval for step in dis.get_instructions(code) if step.opcode == _IMPORT_NAME)
        # For tracebacks. The rest of the script, which may have secrets, stays here.
        numbers = {number for _, number in dis.findlinestarts(code) if number}
        lines = {str(number): linecache.getline(code.co_filename, number) for number in sorted(numbers)}
        self.lines.setdefault(code.co_filename, {}).update(lines)


def _volumes_of(reader: _Reader, sources: list[bytes], pickles: bytes) -> list[dict[str, Any]] | None:
    words = set(reader.names) if "burla_node" in reader.modules else set()
    for source in sources:
        words.update(re.findall(r"\w+", source.decode("latin-1")) if b"burla_node" in source else [])
    named = [{"name": one.name, "lazy": one.lazy} for one in reader.volumes]
    if reader.strings.spell_default_mount([*sources, pickles]):
        named.insert(0, {"name": "shared", "lazy": False, "isLiteral": True})
    elif "shared" in words:
        named.append({"name": "shared", "lazy": False})
    return named if named or reader.makes_volumes or words & {"volume", "Volume"} else None


def capture(function: Callable[..., Any], sample: Iterable[object], has_files: bool = False) -> Captured:
    """`sample` is some of the inputs, whose packages the workers need too."""
    reader = _Reader()
    reader.strings.add_value(function)
    try:
        reader.dump(function)
    except Exception as error:
        raise SerializationError(
            f"the function, or something that it uses, cannot be pickled: {error}.\nCreate that inside the function."
        ) from error
    function_bytes = reader.buffer.tell()
    # What the first inputs name is theirs alone, so it must not go to every node.
    of_function = reader.strings.copy()
    for value in sample:
        try:
            reader.dump(value)
        except Exception as error:
            # It fails again when its turn comes, and is then named.
            _debug("cannot pickle an input of type %s to find its packages: %s", type(value).__name__, error)
    pickles = reader.buffer.getvalue()

    classes = list(reader.classes)
    tokens = {kind: _tokens.setdefault(kind, uuid.uuid4().hex) for kind in classes}
    shipped_classes.update({token: kind for kind, token in tokens.items()})
    if classes:
        together = Pickler()
        together.dump((function, {token: kind for kind, token in tokens.items()}))
        entry = together.buffer.getvalue()
    else:
        entry = pickles[:function_bytes]

    needs = Needs()
    needs.add_modules(reader.modules)
    # A pickle of cloudpickle's can be read only by the same version.
    needs.add_files(Path(cloudpickle.__file__).parent)
    files = zlib.compress(_cbor.dumps(needs.files), 1)
    parts = {"version": CODE_VERSION, "files": files, "origins": needs.origins, "lines": reader.lines}
    settings = capture_settings(Packer(tokens).to_pickle)
    code = _cbor.dumps({**parts, "settings": settings, "entry": entry, "hasClasses": bool(classes)})
    if len(code) > MAX_VALUE_BYTES:
        raise SerializationError("the function and all that it uses are over 256 MB. Put the data in a volume.")
    strings = of_function.for_files(needs.sources) if has_files else None
    volumes = _volumes_of(reader, needs.sources, pickles)
    return Captured(code, needs.distributions(), volumes, tokens, strings, reader.generators)
