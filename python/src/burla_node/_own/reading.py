"""What the text of a module says about its globals, and what code names."""

from __future__ import annotations

import ast
import dis
import functools
import warnings
from collections.abc import Iterable
from types import CodeType
from typing import NamedTuple

from .._debug import debug_for

_debug = debug_for("client")

_IMPORT_NAME = dis.opmap["IMPORT_NAME"]
#: A statement with one of these asks about the machine or the process, for which a worker has its own answer.
MACHINE_WORDS = frozenset(
    {
        *("environ", "getenv", "getpid", "getuid", "getuser", "gethostname", "uname", "platform", "fileno"),
        *("cpu_count", "process_cpu_count", "sched_getaffinity", "virtual_memory", "is_available", "device_count"),
        *("which", "mkdtemp", "mkstemp", "TemporaryDirectory", "NamedTemporaryFile", "monotonic", "perf_counter"),
        *("ImportError", "ModuleNotFoundError"),
    }
)
#: With one of these, a statement makes paths that differ from one machine to the next.
PLACE_WORDS = MACHINE_WORDS | {
    *("__file__", "__path__", "__spec__", "getfile", "resources", "files"),
    *("cwd", "getcwd", "abspath", "realpath", "absolute", "resolve", "home", "expanduser", "gettempdir"),
}
_GENERATORS = {"Random", "RandomState", "default_rng", "SeedSequence", "PCG64", "MT19937", "Philox", "SFC64"}
_DEFINING = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def codes_in(code: CodeType) -> list[CodeType]:
    found = [code]
    for one in found:
        found += [inner for inner in one.co_consts if isinstance(inner, CodeType)]
    return found


class Mentions(NamedTuple):
    #: Globals, attributes, the parts of imported names, and strings that could be any of these.
    words: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=4096)
def mentions_of(code: CodeType) -> Mentions:
    words: set[str] = set()
    imports: set[str] = set()
    for one in codes_in(code):
        words.update(part for name in one.co_names for part in name.split("."))
        words.update(text for text in one.co_consts if isinstance(text, str) and text.isidentifier())
        if _IMPORT_NAME in one.co_code[::2]:
            imports.update(step.argval for step in dis.get_instructions(one) if step.opcode == _IMPORT_NAME)
    return Mentions(frozenset(words), frozenset(imports))


class Statement(NamedTuple):
    binds: frozenset[str]
    uses: frozenset[str]


def _uses_of(nodes: Iterable[ast.AST]) -> frozenset[str]:
    inside = [one for node in nodes for one in ast.walk(node)]
    names = {one.id for one in inside if isinstance(one, ast.Name) and not isinstance(one.ctx, ast.Store)}
    return frozenset(names | {one.attr for one in inside if isinstance(one, ast.Attribute)})


def _binds_of(statement: ast.AST) -> frozenset[str]:
    """Also what it fills, as in `PATHS["raw"] = ...`, and what a function declares global."""
    names = {name for one in ast.walk(statement) if isinstance(one, ast.Global) for name in one.names}
    unread = [statement]
    for node in unread:
        if isinstance(node, _DEFINING):
            names.add(node.name)
            continue
        if isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            target = node
            while isinstance(target, (ast.Attribute, ast.Subscript)):
                target = target.value
            names.update([target.id] if isinstance(target, ast.Name) else [])
        unread += ast.iter_child_nodes(node)
    return frozenset(names)


def _makes_unseeded(value: ast.AST) -> bool:
    calls = [one for one in ast.walk(value) if isinstance(one, ast.Call) and not one.args and not one.keywords]
    return any(getattr(one.func, "attr", getattr(one.func, "id", "")) in _GENERATORS for one in calls)


def _simplified(node: ast.stmt) -> list[ast.stmt]:
    """`A, B = 1, 2` is two statements, and the block for when the module is a script is none."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
        return node.orelse
    if not isinstance(node, ast.Assign) or len(node.targets) > 1:
        return [node]
    targets, values = node.targets[0], node.value
    if isinstance(targets, ast.Tuple) and isinstance(values, ast.Tuple) and len(targets.elts) == len(values.elts):
        return [ast.Assign([target], value) for target, value in zip(targets.elts, values.elts)]
    return [node]


class Text:
    """The top-level statements of a module."""

    def __init__(self, source: bytes) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                body = [one for node in ast.parse(source).body for one in _simplified(node)]
        except (SyntaxError, ValueError) as error:
            _debug("cannot read the statements of a module: %s", error)
            body = []
        self.statements = [Statement(_binds_of(node), _uses_of([node])) for node in body]
        self.bound = frozenset(name for one in self.statements for name in one.binds)
        #: For each `from module import name as alias`, those three.
        self.taken = [
            (node.module or "", one.name, one.asname or one.name)
            for top in body
            for node in ([] if isinstance(top, _DEFINING) else ast.walk(top))
            if isinstance(node, ast.ImportFrom) and not node.level
            for one in node.names
        ]
        #: The globals that hold a generator of random numbers which each import seeds differently.
        self.unseeded: set[str] = set()
        #: The globals that the import sets to a literal and then leaves alone, with that value.
        self.literals: dict[str, object] = {}
        self._read_assignments(body)

    def _read_assignments(self, body: list[ast.stmt]) -> None:
        run: set[str] = set()
        for node, statement in zip(body, self.statements):
            if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)):
                run |= _uses_of(node.decorator_list)
                continue
            run |= statement.uses
            value = node.value if isinstance(node, (ast.Assign, ast.AnnAssign)) else None
            if value and _makes_unseeded(value):
                self.unseeded |= statement.binds
            try:
                self.literals.update(dict.fromkeys(statement.binds, ast.literal_eval(value or node)))
            except (ValueError, TypeError):
                # It is no literal.
                run |= frozenset() if isinstance(node, ast.ClassDef) else statement.binds
        called = [one for node, one in zip(body, self.statements) if isinstance(node, _DEFINING)]
        while reached := [one for one in called if one.binds & run]:
            called = [one for one in called if not one.binds & run]
            run.update(*(one.uses | one.binds for one in reached))
        self.literals = {name: value for name, value in self.literals.items() if name not in run}


@functools.lru_cache(maxsize=1024)
def text_of(source: bytes) -> Text:
    return Text(source)


@functools.lru_cache(maxsize=16)
def derived_from(words: frozenset[str], texts: tuple[Text, ...]) -> frozenset[str]:
    """The globals of these modules that are made with one of the words, or with another such global."""
    derived: set[str] = set()
    unread = [one for text in texts for one in text.statements]
    while found := [one for one in unread if one.uses & words or one.uses & derived]:
        unread = [one for one in unread if not (one.uses & words or one.uses & derived)]
        derived.update(*(one.binds for one in found))
    return frozenset(derived)
