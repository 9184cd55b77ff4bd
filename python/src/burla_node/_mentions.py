"""Which files a piece of text or a value may name, as in src/protocol/mentions.ts."""

from __future__ import annotations

import functools
import itertools
import numbers
import re
from collections.abc import Iterable
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

from ._debug import debug_for

_debug = debug_for("worker")

_MAX_TEXT_CHARS = 65_536
MAX_NAME_CHARS = 1024
# These are compiled at their first use, since most workers never need them.
_QUOTED = r""""([^"\n]+)"|'([^'\n]+)'|\u2018([^\u2019\n]+)\u2019"""
#: Messages set a name apart with colons, so it may have spaces.
_BETWEEN_CLAUSES = r"\n|: "
_BETWEEN_WORDS = r"""[\s"'`\u2018\u2019<>|&;(),=:@${}]+"""
#: As in `-Iinclude` and `-oout/a.txt`, and the full stop after a name.
_AROUND_NAME = r"^-[A-Za-z](?=.*[./])|(?<=\w)\.$"


def is_glob(name: str) -> bool:
    return any(sign in name for sign in "*?[")


def mentions_in(whole: str) -> list[str]:
    """The text itself, and each part of it that could be a name."""
    text = whole[:_MAX_TEXT_CHARS]
    quoted = ["".join(groups) for groups in re.findall(_QUOTED, text)]
    words = re.split(_BETWEEN_WORDS, text)
    bare = [re.sub(_AROUND_NAME, "", word) for word in words]
    value = text.partition("=")[2] if text.startswith("-") else ""
    names = dict.fromkeys([text, value, *quoted, *re.split(_BETWEEN_CLAUSES, text), *words, *bare])
    return [name for name in names if 0 < len(name) <= MAX_NAME_CHARS and "\0" not in name]


def _parts_of(value: object) -> Iterable[object]:
    """Runs none of the user's properties or iterators."""
    kind = type(value)
    if issubclass(kind, dict):
        return dict.values(value)  # type: ignore[arg-type]
    for container in (list, tuple, set, frozenset):
        if issubclass(kind, container):
            return container.__iter__(value)  # type: ignore[arg-type]
    if type(value) is functools.partial:
        return value.func, value.args, value.keywords
    if type(value) is MethodType:
        return (value.__self__,)
    if issubclass(kind, (type, ModuleType, FunctionType)) or not kind.__dictoffset__:
        return ()
    try:
        return list(object.__getattribute__(value, "__dict__").values())
    except AttributeError as error:
        _debug("cannot look for names of files in a %s: %s", kind.__name__, error)
        return ()


def _name_of_number(number: Any) -> list[str]:
    # Python refuses to print a huge one.
    is_name = not isinstance(number, bool) and int(number).bit_length() <= 64
    return [str(int(number))] if is_name else []


def strings_in(value: object, most: int, with_numbers: bool) -> list[str]:
    """The strings and paths in a value, at most `most`. A number such as 17 often stands for `17.tif`."""
    found: list[str] = []
    unread = [value]
    for one in unread:
        if len(found) >= most:
            break
        kind = type(one)
        if issubclass(kind, (str, PurePath)):
            text = str.__str__(one) if isinstance(one, str) else str(one)
            found += [text] if len(text) <= _MAX_TEXT_CHARS else []
        elif issubclass(kind, numbers.Integral):
            found += _name_of_number(one) if with_numbers else []
        else:
            unread += itertools.islice(_parts_of(one), max(0, 16 * most - len(unread)))
    return found
