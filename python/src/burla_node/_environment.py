"""Says where this script's imports look. Its client offers all that is there, and nodes fetch what calls import."""

from __future__ import annotations

import functools
import importlib.util
import json
import os
import site
import sys
import sysconfig
import time
from collections.abc import Iterator
from importlib.machinery import all_suffixes
from typing import Any, NamedTuple

from ._debug import debug_for
from ._own_modules import namespace_of, own_modules

_debug = debug_for("client")

_SITE_NAMES = ("site-packages", "dist-packages")
_METADATA = (".dist-info", ".egg-info")
#: Any folder could be a namespace package. More than these are data, and count only with an `__init__.py`.
_MAX_BARE_FOLDERS = 500
#: A folder's time moves in steps, so one that has changed this recently may change again unseen.
_SETTLED_NS = 2 * 10**9


class _Contents(NamedTuple):
    #: The files and folders that can be imported.
    entries: list[str]
    has_metadata: bool


#: By folder, with its time.
_contents: dict[str, tuple[int, _Contents]] = {}


#: The user's folders go by these paths, as the script's working directory does.
_real = functools.lru_cache(maxsize=4096)(os.path.realpath)


def _is_under(folder: str, path: str) -> bool:
    return path == folder or path.startswith(os.path.join(folder, ""))


@functools.cache
def installation() -> dict[str, Any]:
    base = {"base": sys.base_prefix, "platbase": sys.base_exec_prefix}
    paths = sysconfig.get_paths(vars=base)
    compiled = [entry for entry in sys.path if os.path.basename(entry) in ("lib-dynload", "DLLs")]
    standard = dict.fromkeys([paths["stdlib"], paths["platstdlib"], *compiled, paths["include"]])
    sites = [*site.getsitepackages(), *([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])]
    return {
        "executable": os.path.realpath(getattr(sys, "_base_executable", sys.executable)),
        "prefix": sys.prefix,
        "basePrefix": sys.base_prefix,
        "standard": [one for one in standard if not any(other != one and _is_under(other, one) for other in standard)],
        "sites": [one for one in map(os.path.abspath, sites) if os.path.isdir(one)],
    }


def _read(folder: str) -> _Contents:
    suffixes = all_suffixes()
    modules, folders, has_metadata = [], [], False
    with os.scandir(folder) as entries:
        for entry in entries:
            stem, dot, suffix = entry.name.partition(".")
            has_metadata |= entry.name.endswith(_METADATA)
            if stem and dot + suffix in suffixes:
                modules.append(entry.name)
            elif not dot and stem not in ("__pycache__", "node_modules", "burla_node") and entry.is_dir():
                folders.append(entry.name)
    if len(folders) > _MAX_BARE_FOLDERS:
        folders = [name for name in folders if os.path.exists(os.path.join(folder, name, "__init__.py"))]
    return _Contents(sorted([*modules, *folders]), has_metadata)


def _contents_of(folder: str) -> _Contents:
    try:
        changed_ns = os.stat(folder).st_mtime_ns
        known = _contents.get(folder)
        if known and known[0] == changed_ns:
            return known[1]
        contents = _read(folder)
    except OSError as error:
        _debug("cannot list the modules in %s: %s", folder, error)
        return _Contents([], False)
    if time.time_ns() - changed_ns > _SETTLED_NS:
        _contents[folder] = (changed_ns, contents)
    return contents


def _text_of(path: str) -> str:
    try:
        with open(path, encoding="utf-8") as file:
            return file.read()
    except FileNotFoundError:
        return ""


@functools.lru_cache(maxsize=16)
def _editable_names(folder: str, _changed_ns: int) -> list[str]:
    """The modules of the distributions there that are installed from a folder which is being worked on."""
    names = []
    for info in (name for name in os.listdir(folder) if name.endswith(".dist-info")):
        try:
            origin = json.loads(_text_of(os.path.join(folder, info, "direct_url.json")) or "{}")
            if origin.get("dir_info", {}).get("editable"):
                names += _text_of(os.path.join(folder, info, "top_level.txt")).split() or [info.split("-")[0]]
        except (OSError, ValueError, AttributeError) as error:
            _debug("cannot tell where %s is from: %s", info, error)
    return [name for name in names if name != "burla_node"]


def _place_of(name: str) -> str | None:
    """The file or folder of a top-level module, which is not imported for this."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError) as error:
        _debug("cannot find the module %s: %s", name, error)
        return None
    if spec is None:
        return None
    folders = [os.path.dirname(spec.origin)] if spec.origin else spec.submodule_search_locations or []
    places = folders if spec.submodule_search_locations is not None else [spec.origin or ""]
    return next((_real(place) for place in places if os.path.exists(place)), None)


def _loaded_places() -> Iterator[str]:
    """A package comes before its modules."""
    for _, module in sorted(own_modules().items()):
        file = namespace_of(module).get("__file__")
        if isinstance(file, str):
            folder, name = os.path.split(os.path.abspath(file))
            yield _real(folder) if name == "__init__.py" else os.path.join(_real(folder), name)


def _kind_of(path: str, installed: list[str]) -> str | None:
    if os.path.basename(path) in _SITE_NAMES:
        return "installed" if os.path.isdir(path) else None
    if os.path.isfile(path):
        return "archive"
    if any(_is_under(folder, path) for folder in installed):
        return "own" if path.endswith(".egg") else "inside"
    if any(_is_under(folder, path) for folder in installation()["standard"]):
        return "standard"
    return "own" if os.path.isdir(path) else None


def _entries_of_path() -> list[str]:
    entries = []
    for entry in sys.path:
        try:
            entries.append(os.path.abspath(os.fsdecode(entry)))
        except (OSError, TypeError) as error:
            _debug("%r on the path is no folder: %s", entry, error)
    return list(dict.fromkeys(entries))


def _has_module(folder: dict[str, Any], place: str) -> bool:
    inside = place.removeprefix(os.path.join(folder["path"], ""))
    return inside != place and inside.partition(os.sep)[0] in folder.get("entries", ())


def imports(is_stored: bool) -> dict[str, Any]:
    """As spec/environment.md has it. A job that `is_stored` leaves the script behind, which may have secrets."""
    path = _entries_of_path()
    installed = [one for one in path if _kind_of(one, []) == "installed"]
    script = os.path.realpath(getattr(sys.modules.get("__main__"), "__file__", None) or os.sep) if is_stored else None
    folders: dict[str, dict[str, Any]] = {}
    aliases = []
    for one in path:
        kind = _kind_of(one, installed)
        if kind is None:
            continue
        one = _real(one) if kind == "own" else one
        folder = folders[one] = {"path": one, "kind": kind, "isOnPath": True}
        if kind == "own":
            entries, folder["hasMetadata"] = _contents_of(one)
            folder["entries"] = [name for name in entries if os.path.join(one, name) != script] if script else entries
        elif kind == "inside":
            outer = next(folder for folder in installed if _is_under(folder, one))
            package = os.path.relpath(one, outer).split(os.sep)[0].partition(".")[0]
            aliases += [[name.partition(".")[0], package] for name in _contents_of(one).entries]

    editable = [name for one in installed for name in _editable_names(one, os.stat(one).st_mtime_ns)]
    placed = [[name, place] for name in editable if (place := _place_of(name))]
    placed = [pair for pair in placed if os.path.dirname(pair[1]) not in folders]
    for place in [*(place for _, place in placed), *_loaded_places()]:
        parent, name = os.path.split(place)
        if not any(_has_module(one, place) for one in folders.values()):
            folder = folders.setdefault(parent, {"path": parent, "kind": "own", "isOnPath": False, "entries": []})
            folder["entries"] = [*folder.get("entries", ()), name]
    return {"folders": list(folders.values()), "placed": placed, "aliases": aliases}
