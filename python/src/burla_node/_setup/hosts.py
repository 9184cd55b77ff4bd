"""Which packages a plug-in or a setter acts on. A worker that imports none of them can do without it."""

from __future__ import annotations

import ast
import re
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

from .._debug import debug_for
from .names import names_setter
from .origins import modules_from, namespace_named, origin_of, top_of

_debug = debug_for("client")

#: In modules that the script has imported. Larger packages are libraries, which take long to read and to import.
_MAX_READ, _MAX_PLUG_IN = 120, 40
_MAX_FUNCTIONS = 40
#: Python's modules in which others register what they can read or write. Some are built in, and never imported anew.
_STANDARD_HOSTS = {"codecs", "_codecs", "encodings", "mimetypes", "shutil", "sqlite3", "csv"}
_REGISTERING = re.compile(rb"register\w*\(|add_type\(")
_CALLEE_START = re.compile(rb"([A-Za-z_]\w*)[\w.]*$")


def _package_of(value: object) -> str:
    if isinstance(value, ModuleType):
        return top_of(object.__getattribute__(value, "__dict__").get("__name__", ""))
    has_own_module = isinstance(value, (type, FunctionType, type(len)))
    return top_of(str((value if has_own_module else type(value)).__module__))


def _modules_of(top: str) -> list[str]:
    return [name for name in modules_from("installed") if name == top or name.startswith(f"{top}.")]


def _registers_with(module: str) -> set[str]:
    """The packages of whatever its source calls by a name such as `Image.register_open`."""
    namespace = namespace_named(module)
    file = str(namespace.get("__file__"))
    try:
        text = Path(file).read_bytes() if file.endswith(".py") else b""
    except OSError as error:
        _debug("cannot read %s: %s", file, error)
        return set()
    packages = set()
    for call in _REGISTERING.finditer(text):
        start = _CALLEE_START.search(text[text.rfind(b"\n", 0, call.start()) + 1 : call.end() - 1])
        if start and (name := start[1].decode()) in namespace:
            packages.add(_package_of(namespace[name]))
    return packages


def _others(packages: set[str], top: str) -> set[str]:
    # Every worker imports cloudpickle.
    others = packages - {top, "cloudpickle"}
    return {name for name in others if name in _STANDARD_HOSTS or origin_of(name) == "installed"}


@lru_cache(maxsize=1024)
def hosts_of_import(module: str, is_used: bool) -> list[str] | None:
    """None if importing it has no effect that we can see. An empty list if every worker should import it."""
    top = top_of(module)
    family = _modules_of(top)
    readable = family if len(family) <= _MAX_READ else [module]
    hosts = _others(set().union(*map(_registers_with, readable)), top)
    if is_used:
        return sorted(hosts) or None
    if not hosts and len(family) <= _MAX_PLUG_IN:
        held = {_package_of(value) for name in family for value in list(namespace_named(name).values())}
        hosts = _others(held, top) - _STANDARD_HOSTS
    elif not hosts and module == top:
        return None
    # A part of a package, such as `sklearn.experimental.enable_iterative_imputer`, may add to that package.
    return sorted(hosts if module == top else {*hosts, top})


def hosts_of_own_import(module: str, body: list[ast.stmt]) -> list[str] | None:
    """For a module of the user's that its importer never uses: the packages that its top level calls or builds on."""
    acting: list[ast.expr] = []
    for node in body:
        acting += [node.value] if isinstance(node, ast.Expr) else []
        acting += [*getattr(node, "decorator_list", []), *getattr(node, "bases", [])]
    namespace = namespace_named(module)
    packages = {_package_of(namespace[name]) for node in acting if (name := _first_name(node)) in namespace}
    return sorted(_others(packages, top_of(module))) or None


def _first_name(node: ast.expr) -> str:
    while isinstance(node, (ast.Call, ast.Attribute, ast.Subscript)):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else ""


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(one) for one in code.co_consts if isinstance(one, CodeType)))


def hosts_of_setter(setter: object, top: str) -> set[str]:
    """Besides `top`, by which the script names it. `seaborn.set_theme` changes matplotlib's `rcParams`, for one."""
    hosts = {_package_of(setter)}
    function = getattr(setter, "__func__", setter)
    functions = [function] if isinstance(function, FunctionType) else []
    for one in functions:
        names = _names_in(one.__code__)
        for value in [one.__globals__[name] for name in sorted(names) if name in one.__globals__]:
            package = _package_of(value)
            if isinstance(value, FunctionType) and package == top:
                if value not in functions and len(functions) < _MAX_FUNCTIONS:
                    functions.append(value)
            elif isinstance(value, ModuleType) and any(names_setter(name) for name in names & set(vars(value))):
                hosts.add(package)
    return _others(hosts, top)
