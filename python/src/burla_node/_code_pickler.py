"""Pickles what goes in a job's code, and notes what that refers to."""

from __future__ import annotations

import dis
import io
import linecache
import os
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

from ._declared import Declared
from ._generators import Generators
from ._named_strings import NamedStrings
from ._own.choosing import Choice
from ._own.digests import is_from_script
from ._own.merging import name_of_type
from ._own.reading import codes_in, mentions_of
from ._own.shipment import Anchor
from ._own.slots import is_definition
from ._script import fill, globals_of, make_once
from ._values import Pickler
from ._volume import Volume, volume
from ._wrappers import is_named_in_script, is_wrapper, reduce_wrapper


class Findings:
    """What the pickles of one job's code refer to."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        #: In the code that goes by value.
        self.words: set[str] = set()
        #: The names of the functions and classes that go by reference.
        self.referred: set[str] = set()
        #: By id, the classes that go by value, and the functions that the script has by their names.
        self.definitions: dict[int, Any] = {}
        #: All functions and classes that go by value. A worker knows them by their ids, which this keeps unique.
        self.by_value: list[Any] = []
        self.volumes: list[Volume] = []
        self.makes_volumes = False
        self.strings = NamedStrings()
        self.lines: dict[str, dict[str, str]] = {}
        self.generators = Generators()


class _GlobalsOf:
    """Is unpickled as the namespace of that module."""

    def __init__(self, module: str) -> None:
        self.module = module

    def __reduce__(self) -> Any:
        return globals_of, (self.module,)


class CodePickler(Pickler):
    role = "code"

    def __init__(self, findings: Findings, namespaces: dict[str, dict[str, Any]]) -> None:
        """`namespaces` are those that a worker has too, by module. A function of another gets a copy of its globals."""
        super().__init__()
        self.findings = findings
        self._shared = {id(namespace): _GlobalsOf(name) for name, namespace in namespaces.items()}
        self.globals_ref.update(self._shared)
        #: It goes by value even if pickle could find it by name.
        self._replacement: object = None

    def reducer_override(self, obj: Any) -> Any:
        findings = self.findings
        if (fresh := findings.generators.reduce(obj)) is not NotImplemented:
            return fresh
        if type(obj) is type(os.environ):
            # As after `from os import environ`. A copy would take all of the script's variables along.
            return getattr, (os, "environ" if obj is os.environ else "environb")
        reduced = super().reducer_override(obj)
        if isinstance(obj, PurePath):
            findings.strings.add_value(obj)
        elif isinstance(obj, ModuleType):
            findings.modules.add(obj.__name__)
        elif isinstance(obj, CodeType):
            self._read_code(obj)
        elif isinstance(obj, Volume):
            findings.volumes.append(obj)
        elif isinstance(obj, Declared):
            findings.modules.add(obj.__module__)
        elif not isinstance(obj, (type, FunctionType, BuiltinFunctionType)) and not is_wrapper(obj):
            # A ufunc, say, is pickled by its name alone.
            findings.modules.update(filter(None, [type(obj).__module__] if callable(obj) else []))
        elif reduced is NotImplemented:
            self._read_reference(obj)
        elif reduced[-1] is fill:
            self._read_definition(obj)
            return make_once, (id(obj), reduced[0], *reduced[1]), *reduced[2:]
        return reduced

    def reduce_definition(self, definition: Any) -> Any:
        """`functools.wraps` gives a function of the script the name of the one that it replaces."""
        is_function = not isinstance(definition, type)
        if is_function and (definition is self._replacement or is_from_script(definition)):
            return reduce_wrapper(definition) if is_wrapper(definition) else self._dynamic_function_reduce(definition)
        return super().reduce_definition(definition)

    def take_shared_globals(self, definition: Any, state: Any) -> dict[str, Any]:
        shared = self._shared.get(id(getattr(definition, "__globals__", None)))
        if shared is None or isinstance(definition, type) or is_wrapper(definition):
            return {}
        taken: dict[str, Any] = state[1]["__globals__"]
        state[1]["__globals__"] = {}
        return taken if shared.module == "__main__" else {}

    def _read_reference(self, definition: Any) -> None:
        self.findings.modules.add(definition.__module__ or "")
        self.findings.referred.add(getattr(definition, "__name__", ""))
        self.findings.makes_volumes |= definition is volume or definition is Volume

    def _read_definition(self, definition: Any) -> None:
        self.findings.by_value.append(definition)
        if isinstance(definition, type):
            self.findings.definitions[id(definition)] = definition
            self.findings.strings.add_class(definition)
        else:
            self._read_function(definition)

    def _read_function(self, function: Any) -> None:
        if is_named_in_script(function):
            self.findings.definitions[id(function)] = function
        if is_wrapper(function):
            return
        self.findings.strings.add_function(function)
        if mentions_of(function.__code__).imports:
            # For its relative imports.
            self.findings.modules.add(function.__globals__.get("__package__") or "")

    def _read_code(self, code: CodeType) -> None:
        mentions = mentions_of(code)
        self.findings.words |= mentions.words
        self.findings.modules |= mentions.imports
        # For tracebacks. The rest of the script, which may have secrets, stays here.
        numbers = {number for one in codes_in(code) for _, number in dis.findlinestarts(one) if number}
        lines = {str(number): linecache.getline(code.co_filename, number) for number in sorted(numbers)}
        self.findings.lines.setdefault(code.co_filename, {}).update(lines)


class AnchoringPickler(CodePickler):
    """Refers to an object that one of the user's modules holds by its place there, at a call for each object."""

    def __init__(self, findings: Findings, namespaces: dict[str, dict[str, Any]], anchors: dict[int, Anchor]) -> None:
        super().__init__(findings, namespaces)
        self._anchors = anchors
        #: The module and slot whose value is being pickled.
        self._slot: object = None
        self._opaque: frozenset[int] = frozenset()

    def persistent_id(self, obj: object) -> Any:
        anchor = self._anchors.get(id(obj))
        if anchor is not None and anchor[:2] != self._slot:
            if isinstance(obj, type) and self._slot is None:
                self.findings.definitions[id(obj)] = obj
            return anchor
        if id(obj) in self._opaque and (isinstance(obj, io.IOBase) or type(obj) not in self.dispatch_table):
            return name_of_type(obj)
        return None

    def slot_to_pickle(self, module: str, choice: Choice) -> bytes:
        self._slot, self._opaque = (module, choice.slot), choice.digest.opaque
        value = choice.value
        claims_slot = is_definition(value) and getattr(value, "__qualname__", None) == ".".join(choice.slot)
        self._replacement = value if claims_slot and value.__module__ == module else None
        known = dict(self.findings.definitions)
        try:
            data = self.to_pickle(value)
            # Only the script's are known to be there whether or not this module runs.
            known.update({key: one for key, one in self.findings.definitions.items() if one.__module__ == "__main__"})
            return data
        finally:
            self.findings.definitions = known
