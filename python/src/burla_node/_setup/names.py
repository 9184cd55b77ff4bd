"""Tells, mostly by its name, whether a function of a package's sets something up."""

from __future__ import annotations

import dis
import re
from functools import lru_cache
from types import FunctionType

from .origins import namespace_named, origin_of
from .scopes import Route
from .statement import Kind

_STORE_GLOBAL = dis.opmap["STORE_GLOBAL"]
_VERBS = {"set", "use", "enable", "disable", "reset", "register", "unregister", "configure", "patch", "unpatch"}
_VERBS |= {"activate", "deactivate", "switch", "allow"}
#: At the end of a name.
_NOUNS = {"config", "option", "options", "settings", "rc", "defaults", "rcdefaults", "printing"}
#: Alone, these name something to compute.
_QUALIFIED_NOUNS = {"style", "theme", "backend", "precision", "mode", "limit"}
#: Python's older names run their words together.
_JOINED = re.compile(r"set(default|locale|firstweekday)\w*|add_type|install_opener")
#: Whatever else their names say, these look, show or do.
_ACTING = {"get", "is", "print", "show", "list", "describe", "save", "write", "dump", "log", "load", "read", "plot"}
_ACTING |= {"run", "send", "connect", "login", "download", "open", "close", "stop", "shutdown", "finish", "main"}
#: A worker has its own share of its own machine, and its own draws.
_OF_THE_WORKER = {"threads", "thread", "device", "affinity", "trace", "seed", "rng", "state", "loop", "start"}
_CONTEXTS = {"context", "printoptions", "grad", "autocast", "workdps", "workprec", "extradps", "extraprec", "set"}
#: Methods that change a package's list or dict of settings.
CHANGING = {"update", "setdefault", "append", "insert", "extend"}


@lru_cache(maxsize=4096)
def _words_in(name: object) -> list[str]:
    text = name if isinstance(name, str) else ""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)] or [""]


def names_seeding(name: object) -> bool:
    return not {"seed", "seeds", "reseed"}.isdisjoint(_words_in(name))


def names_registering(name: object) -> bool:
    return "register" in _words_in(name)


def _is_ruled_out(name: object) -> bool:
    words = _words_in(name)
    return words[0] in _ACTING or not _OF_THE_WORKER.isdisjoint(words)


def names_setter(name: object) -> bool:
    words = _words_in(name)
    ends_so = words[-1] in _NOUNS or (words[-1] in _QUALIFIED_NOUNS and len(words) > 1)
    return (words[0] in _VERBS or ends_so or _JOINED.fullmatch(str(name)) is not None) and not _is_ruled_out(name)


def _assigns_global(route: Route) -> bool:
    """A package's function with a `global` statement sets something up under any name."""
    module = ".".join(map(str, route[:-1]))
    function = namespace_named(module).get(route[-1]) if origin_of(module) == "installed" else None
    is_so = isinstance(function, FunctionType) and _STORE_GLOBAL in function.__code__.co_code[::2]
    return is_so and not _is_ruled_out(route[-1])


def names_context(name: object) -> bool:
    words = _words_in(name)
    return names_setter(name) or (words[0] not in _ACTING and words[-1] in _CONTEXTS)


def names_package(name: object) -> bool:
    """As `tqdm.pandas()` does, which adds to pandas."""
    return origin_of(name) == "installed"


def may_set_up(kind: Kind, route: Route) -> bool:
    name = route[-1]
    if kind == "enter":
        return names_context(name)
    if kind == "result":
        # Some setters return what was set before.
        return names_setter(name) and _words_in(name)[0] in ("set", "register")
    return (
        names_setter(name) or names_seeding(name) or names_package(name) or name in CHANGING or _assigns_global(route)
    )
