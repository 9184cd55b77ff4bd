"""The strings that a function has in its code or captures, since they may name files."""

from __future__ import annotations

import ast
import re
from types import FunctionType

from ._debug import debug_for
from ._mentions import MAX_NAME_CHARS, strings_in
from ._own.reading import codes_in
from ._volume import DEFAULT_MOUNT

_debug = debug_for("client")

#: More than these are data, and not the names of a few files.
_MAX_STRINGS = 2000
_MOUNT_PARENT, _, _MOUNT_NAME = DEFAULT_MOUNT.rpartition("/")
#: As in `os.path.join("/workspace", "shared")`, and in the pickle of a `Path`, which may have each part by itself.
_MOUNT_IN_PARTS = rf"{_MOUNT_PARENT[1:]}[^\w-]{{1,12}}{_MOUNT_NAME}(?![\w-])".encode()


def _literals_of(source: bytes) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError) as error:
        _debug("cannot read the strings of a module: %s", error)
        return []
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    return [value for value in constants if isinstance(value, str)]


class NamedStrings:
    """Is shown what travels by value. A pickle has the names of variables too, which must not pass for folders."""

    def __init__(self) -> None:
        self._constants: list[object] = []
        self._held: list[object] = []

    def copy(self) -> NamedStrings:
        twin = NamedStrings()
        twin._constants += self._constants
        twin._held += self._held
        return twin

    def add_value(self, value: object) -> None:
        self._held.append(value)

    def add_class(self, kind: type) -> None:
        self._held += [value for name, value in vars(kind).items() if not name.startswith("__")]

    def add_function(self, function: FunctionType) -> None:
        for code in codes_in(function.__code__):
            self._constants += [one for one in code.co_consts if isinstance(one, (str, tuple, frozenset))]
            self._held += [function.__globals__.get(name) for name in code.co_names if name != "__name__"]
        self._held += [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            try:
                self._held.append(cell.cell_contents)
            except ValueError as error:
                _debug("a variable that %s captures has no value yet: %s", function.__name__, error)

    def for_files(self, sources: list[bytes]) -> list[str]:
        """`sources` are those of the user's own modules."""
        literals = [text for source in sources for text in _literals_of(source)]
        # A long list that is captured comes last, so that it crowds nothing out.
        texts = [*self._strings_in(self._constants), *literals, *self._strings_in(self._held)]
        return [text for text in dict.fromkeys(texts) if 0 < len(text) <= MAX_NAME_CHARS][:_MAX_STRINGS]

    def spell_default_mount(self, contents: list[bytes]) -> bool:
        """A spelling that this misses costs a call that starts again, since the worker notices the path itself."""
        if any(DEFAULT_MOUNT.encode() in data or re.search(_MOUNT_IN_PARTS, data) for data in contents):
            return True
        if not any(_MOUNT_PARENT[1:].encode() in data for data in contents):
            return False
        texts = [text.strip("/") for text in self._strings_in([*self._constants, *self._held])]
        return _MOUNT_PARENT[1:] in texts and any(text.partition("/")[0] == _MOUNT_NAME for text in texts)

    def _strings_in(self, values: list[object]) -> list[str]:
        return strings_in(values, _MAX_STRINGS, with_numbers=False)
