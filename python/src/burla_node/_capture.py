"""Makes a job's code out of a function: its pickle, the user's modules that it reaches, and what else it names."""

from __future__ import annotations

import re
import sys
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from . import _cbor
from ._changes import Changes, Place, place_in, places_of
from ._code_pickler import AnchoringPickler, CodePickler, Findings
from ._debug import debug_for
from ._errors import FunctionTooBig, SerializationError
from ._generators import Generators
from ._notices import notify_once
from ._own.shipment import Shipment
from ._own.slots import MISSING, is_captured
from ._own_modules import namespace_of
from ._settings import capture_settings
from ._spares import spares_of
from ._values import MAX_VALUE_BYTES, Packer, Tokens, shipped_classes
from ._worker_cache import leaving_cache_behind

_debug = debug_for("client")

CODE_VERSION = 2

_tokens: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


class Captured(NamedTuple):
    code: bytes
    #: None if the function can reach no volume.
    volumes: list[dict[str, Any]] | None
    #: Of the classes that the code has by value, and of the script's functions in it.
    tokens: Tokens
    #: Those that may name files. None for a job without `files`.
    strings: list[str] | None
    generators: Generators
    #: Given with a checkpoint, as the order has it.
    identity: dict[str, Any] | None = None
    #: Given for a pool.
    changes: Changes | None = None


def _script_globals(function: object) -> dict[str, Any]:
    """A profiler or a debugger may run the script outside the module `__main__`."""
    is_of_script = isinstance(function, FunctionType) and function.__globals__.get("__name__") == "__main__"
    return function.__globals__ if is_of_script else vars(sys.modules["__main__"])  # type: ignore[attr-defined]


class _Attempt:
    """All pickles of a job's code, for the modules that are known to be reached. They may show that more are."""

    def __init__(self, function: object, shipment: Shipment) -> None:
        self.findings = Findings()
        self.script = _script_globals(function)
        self._function, self._shipment = function, shipment
        self._namespaces = {name: namespace_of(one.record.module) for name, one in shipment.reach.modules.items()}
        self._namespaces["__main__"] = self.script
        self._entry = self._pickler()

    def _pickler(self) -> CodePickler:
        if self._shipment.anchors:
            return AnchoringPickler(self.findings, self._namespaces, self._shipment.anchors)
        return CodePickler(self.findings, self._namespaces)

    def pickle_function(self) -> None:
        self.findings.strings.add_value(self._function)
        self._entry.dump(self._function)

    def pickle_rest(self, sample: list[object], has_checkpoint: bool) -> None:
        findings = self.findings
        self.modules = self._shipment.pack(
            AnchoringPickler(findings, self._namespaces, self._shipment.anchors).slot_to_pickle
        )
        findings.strings.add_value(self._shipment.changed_values())
        # What the first inputs name is theirs alone, so it must not go to every node.
        self.strings = findings.strings.copy()
        #: To be searched for what they spell.
        self.pickles = [one.get("value", b"") for module in self.modules.values() for one in module["state"]]
        self.pickles += map(self._pickle_input, sample)

        self.packages = {name.partition(".")[0] for name in findings.modules | self._shipment.reach.imports}
        self.tokens = Tokens()
        # The order in which a pickle meets them differs from run to run.
        definitions = sorted(findings.definitions.values(), key=lambda one: one.__qualname__)
        if has_checkpoint:
            # Inputs and stored results have the tokens in them, so those must be the same in the next run.
            self.fingerprint = self._fingerprint(definitions)
            self.tokens.update({one: f"{self.fingerprint[:24]}-{at}" for at, one in enumerate(definitions)})
        else:
            self.tokens.update({one: _tokens.setdefault(one, uuid.uuid4().hex) for one in definitions})
        self._entry.dump({token: one for one, token in self.tokens.items()})
        self.entry = self._entry.buffer.getvalue()
        self.pickles.append(self.entry)

        words = self._shipment.reach.words | findings.words | findings.referred
        words.update(name.partition(".")[0] for name in findings.modules)
        self.spares = spares_of(self.script, findings, words, self.pickles, self._pickler().to_pickle)

    def _fingerprint(self, definitions: list[Any]) -> str:
        from ._fingerprint import fingerprint_of

        slots = [(name, slot, value) for name, slot, value in self._shipment.changed_slots() if value is not MISSING]
        argv = sys.argv[1:] if self.mentions("argv") or self.mentions("parse_args") else None
        values = (self._function, definitions, self._shipment.sources, slots, argv)
        return fingerprint_of(values, self.findings.by_value, self.packages)

    def mentions(self, word: str) -> bool:
        return word in self.findings.words or word in self._shipment.reach.words

    def places_in_use(self) -> list[Place]:
        places = [place for definition in self.findings.by_value for place in places_of(definition)]
        for module, slot in self._shipment.slots_in_use():
            holder = namespace_of(module).get(slot[0])
            if len(slot) == 1:
                places.append(place_in(namespace_of(module), slot[0]))
            elif len(slot) == 2 and isinstance(holder, type) and not is_captured(slot):
                places.append(place_in(vars(holder), slot[1]))
        return places

    def _pickle_input(self, value: object) -> bytes:
        known = dict(self.findings.definitions)
        self.findings.generators.begin_inputs()
        try:
            return CodePickler(self.findings, self._namespaces).to_pickle(value)
        except Exception as error:
            # It fails again when its turn comes, and is then named.
            _debug("cannot pickle an input of type %s to see what it names: %s", type(value).__name__, error)
            self.findings.definitions = known
            return b""

    def globals_in_use(self) -> list[object]:
        functions = [one for one in self.findings.by_value if isinstance(one, FunctionType)]
        return [self._function, *(one.__globals__.get(word) for one in functions for word in self.findings.words)]


def _pickle_all(function: object, sample: list[object], shipment: Shipment, has_checkpoint: bool) -> _Attempt:
    while True:
        attempt = _Attempt(function, shipment)
        findings = attempt.findings
        try:
            attempt.pickle_function()
            if shipment.revise(findings.modules, findings.words):
                continue
            attempt.pickle_rest(sample, has_checkpoint)
        except Exception as error:
            # What cannot be pickled may be a module's global, which a worker's import makes too.
            holders = shipment.holders_of_opaque(attempt.globals_in_use())
            if shipment.revise([*findings.modules, *holders], findings.words):
                continue
            raise SerializationError(
                f"the function, or something that it uses, cannot be pickled: {error}.\n"
                "Create that inside the function."
            ) from error
        if not shipment.revise(findings.modules, findings.words):
            return attempt


def _volumes_of(findings: Findings, sources: list[bytes], pickles: list[bytes]) -> list[dict[str, Any]] | None:
    words = set(findings.words) if "burla_node" in findings.modules else set()
    for source in sources:
        words.update(re.findall(r"\w+", source.decode("latin-1")) if b"burla_node" in source else [])
    named = [{"name": one.name, "lazy": one.lazy} for one in findings.volumes]
    if findings.strings.spell_default_mount([*sources, *pickles]):
        named.insert(0, {"name": "shared", "lazy": False, "isLiteral": True})
    elif "shared" in words:
        named.append({"name": "shared", "lazy": False})
    return named if named or findings.makes_volumes or words & {"volume", "Volume"} else None


def _identity_of(made: _Attempt, settings: dict[str, Any], shipment: Shipment) -> dict[str, Any]:
    from ._fingerprint import with_set_up

    def tell(module: str) -> None:
        notify_once(
            f"the checkpoint will not notice an edit of {module}, which only a later input names. "
            "Import it in the function."
        )

    made.tokens.left_behind = {
        name: partial(_both, told, partial(tell, name)) for name, told in shipment.left_behind().items()
    }
    return {
        "fingerprint": with_set_up(made.fingerprint, settings["steps"], made.packages),
        "byIndex": made.mentions("current_call"),
    }


def _both(first: Callable[[], None], second: Callable[[], None]) -> None:
    first()
    second()


@leaving_cache_behind()
def capture(
    function: object,
    sample: Iterable[object],
    has_files: bool = False,
    has_checkpoint: bool = False,
    is_for_pool: bool = False,
) -> Captured:
    """`sample` is some of the inputs, whose classes and modules go with the code."""
    shipment = Shipment()
    made = _pickle_all(function, list(sample), shipment, has_checkpoint)
    findings, tokens = made.findings, made.tokens
    shipment.tell()
    shipped_classes.update({token: one for one, token in tokens.items()})
    tokens.left_behind = shipment.left_behind()

    file = made.script.get("__file__")
    script = {"file": file and str(file), "package": made.script.get("__package__"), "spares": made.spares}
    to_pickle = Packer(tokens).to_pickle
    settings = capture_settings(to_pickle)
    parts = {"lines": findings.lines, "settings": settings, "modules": made.modules, "script": script}
    code = _cbor.dumps({"version": CODE_VERSION, **parts, "entry": made.entry})
    if len(code) > MAX_VALUE_BYTES:
        raise FunctionTooBig("the function and all that it uses are over 256 MB. Put the data in a volume.")
    strings = made.strings.for_files(shipment.sources) if has_files else None
    volumes = _volumes_of(findings, shipment.sources, made.pickles)
    identity = _identity_of(made, settings, shipment) if has_checkpoint else None
    changes = Changes(made.places_in_use(), made.packages, settings["steps"], to_pickle) if is_for_pool else None
    return Captured(code, volumes, tokens, strings, findings.generators, identity, changes)
