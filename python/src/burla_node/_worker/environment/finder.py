"""Stands at the front of every import, and has the node bring what that import is about to look for."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from importlib import machinery
from importlib.util import spec_from_file_location
from types import ModuleType
from typing import Any

from ..paths.hook import unwatched
from ..paths.path_map import is_at_or_under
from .node import Node
from .own_files import OwnFiles


def _forget_listings(folders: Sequence[str]) -> None:
    for folder in folders:
        sys.path_importer_cache.pop(folder, None)


class Installed:
    """The script's installed packages."""

    def __init__(self, node: Node, modules: list[str], imports: dict[str, Any]) -> None:
        self._node = node
        #: Those that this process has not asked for.
        self.unasked = set(modules)
        self._aliases: dict[str, str] = dict(imports["aliases"])
        with_packages = (one for one in imports["folders"] if one["kind"] == "installed" or one.get("hasMetadata"))
        self._folders = [node.file(one["path"]) for one in with_packages]

    def bring(self, module: str) -> bool:
        """Returns whether it had to ask."""
        names = self.unasked & {module, self._aliases.get(module)}
        for name in names:
            self._node.ask(op="import", name=name)
            self.unasked.discard(name)
        if names:
            _forget_listings([one for one in sys.path if isinstance(one, str) and one.startswith(self._node.layout)])
        return bool(names)

    def bring_owner_of(self, path: str) -> bool:
        """For code that reads a package's files without importing it."""
        folder = next((one for one in self._folders if is_at_or_under(one, path)), None)
        entry = "" if folder is None else path[len(folder) + 1 :].partition("/")[0]
        return not entry.endswith(("-info", ".pth")) and self.bring(entry.partition(".")[0])


class _InProject(machinery.SourceFileLoader):
    """Gives a module the `__file__` that it has on the client, before its first line runs."""

    on_client = ""

    def exec_module(self, module: ModuleType) -> None:
        module.__file__ = self.on_client
        super().exec_module(module)


class Finder:
    def __init__(self, files: OwnFiles, installed: Installed | None, imports: dict[str, Any]) -> None:
        self._files, self._installed = files, installed
        self._placed = {name: files.here(place) for name, place in imports["placed"]}
        self._known_folders = {files.here(one["path"]) for one in imports["folders"]}
        #: By a module's name: its files or folders, in any folder of the user's.
        self._entries: dict[str, list[str]] = {}
        for folder in imports["folders"]:
            for entry in folder.get("entries", ()) if folder["isOnPath"] else ():
                self._entries.setdefault(entry.partition(".")[0], []).append(f"{files.here(folder['path'])}/{entry}")

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        """It leaves the search itself to the other finders, unless they would not do it as on the client."""
        if path is not None:
            return self._find_in(name, [one for one in path if isinstance(one, str)])
        if self._installed:
            self._installed.bring(name)
        entries = self._entries.get(name, [])
        for entry in entries:
            self._files.fetch(entry)
        _forget_listings([os.path.dirname(entry) for entry in entries])
        added = [one for one in sys.path if isinstance(one, str) and one not in self._known_folders]
        for folder in filter(self._files.has, added):
            self._bring_from(os.path.normpath(folder), name)
        if name in self._placed:
            return self._as_on_client(self._find_placed(name))
        is_project_first = entries and self._files.project and name not in sys.builtin_module_names
        return self._as_on_client(machinery.PathFinder.find_spec(name)) if is_project_first else None

    def iter_modules(self, prefix: str = "") -> Iterator[tuple[str, bool]]:
        """`pkgutil` asks this, for plug-ins that are known by their names."""
        for name in sorted(self._installed.unasked if self._installed else ()):
            if name.isidentifier():
                yield prefix + name, True

    def _find_in(self, name: str, path: list[str]) -> machinery.ModuleSpec | None:
        files = self._files
        # The copy of the script's folder may have only some of its files.
        searched = [files.here(one) if files.is_in_project(one) and not files.has(one) else one for one in path]
        own = list(filter(files.has, searched))
        for folder in own:
            self._bring_from(os.path.normpath(folder), name.rpartition(".")[2])
        return self._as_on_client(machinery.PathFinder.find_spec(name, searched)) if own and files.project else None

    def _bring_from(self, folder: str, module: str) -> None:
        files = self._files
        candidates = [f"{folder}/{module}{suffix}" for suffix in ("", *machinery.all_suffixes())]
        with unwatched:
            if not any(map(os.path.lexists, candidates)):
                files.find(candidates[0])
            for path in filter(os.path.lexists, candidates):
                if not os.path.isdir(path):
                    files.fetch_module(path)
                elif not os.path.isfile(f"{path}/__init__.py"):
                    files.fetch(path)
        _forget_listings([folder])

    def _find_placed(self, name: str) -> machinery.ModuleSpec | None:
        place = self._placed[name]
        self._files.fetch(place)
        with unwatched:
            if os.path.isfile(place):
                return spec_from_file_location(name, place)
            if os.path.isfile(f"{place}/__init__.py"):
                return spec_from_file_location(name, f"{place}/__init__.py", submodule_search_locations=[place])
        spec = machinery.ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [place]
        return spec

    def _as_on_client(self, spec: machinery.ModuleSpec | None) -> machinery.ModuleSpec | None:
        on_client = self._files.on_client(spec.origin or "") if spec else None
        is_source = spec is not None and type(spec.loader) is machinery.SourceFileLoader
        if spec and is_source and on_client and self._files.is_in_project(on_client):
            loader = spec.loader = _InProject(spec.name, spec.origin or "")
            loader.on_client = on_client
        return spec
