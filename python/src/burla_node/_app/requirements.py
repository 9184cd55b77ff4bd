"""What `pip_install` and its kin are given, as the lines of a requirements file and flags for an installer."""

from __future__ import annotations

import codecs
import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from .._errors import ConfigurationError

#: A path that a node would look for in a folder of its own.
_RELATIVE = re.compile(r"(-e\s|--editable[\s=]|\.\.?([/\\\[]|$)|[\w.-]+/[^:@]*$)")
_INCLUDE = re.compile(r"(?:-r|--requirement)[\s=]*(\S.*)")
_CONSTRAINT = re.compile(r"(-c|--constraint)\b")


def flattened(what: str, given: Iterable[str | Iterable[str]]) -> list[str]:
    words = [word for one in given for word in (one if isinstance(one, (list, tuple)) else [one])]
    if not all(isinstance(word, str) and word.strip() for word in words):
        raise ConfigurationError(f"{what} takes strings, or lists of them; got {words!r}.")
    return [str(word) for word in words]


def checked_line(line: str) -> str:
    is_remote = "://" in line
    if "\n" in line or (_RELATIVE.match(line) and not is_remote) or _CONSTRAINT.match(line):
        raise ConfigurationError(
            f"a node cannot install {line!r}, since it does not have your files. "
            "Name packages of an index, or URLs. Your own modules travel by themselves."
        )
    return line


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigurationError(f"the requirements in {path} cannot be read: {error.strerror}.") from None
    # PowerShell writes what `pip freeze` prints as UTF-16.
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def lines_in(file: str | os.PathLike[str], way: tuple[Path, ...] = ()) -> list[str]:
    """With those of the files that it includes."""
    path = Path(file).absolute()
    if path.resolve() in way:
        raise ConfigurationError(f"{path} includes itself.")
    lines = []
    joined = re.sub(r"\\\n", " ", "\n".join(_text_of(path).splitlines()))
    for line in filter(None, (re.sub(r"(^|\s)#.*", "", one).strip() for one in joined.split("\n"))):
        included = _INCLUDE.fullmatch(line)
        is_local = included and "://" not in line
        lines += (
            lines_in(path.parent / included[1], (*way, path.resolve()))
            if included and is_local
            else [checked_line(line)]
        )
    return lines


def flags_for(
    find_links: str | None, index_url: str | None, extra_index_url: str | None, pre: bool, extra: str
) -> list[str]:
    named = {"--find-links": find_links, "--index-url": index_url, "--extra-index-url": extra_index_url}
    flags = [word for flag, value in named.items() if value for word in (flag, os.fspath(value))]
    return [*flags, *(["--pre"] if pre else []), *shlex.split(extra)]
