"""Puts a process into its script's environment: a worker, and any Python that a call starts."""

from __future__ import annotations

import json
import os
import site
import sys
from typing import Any

from .finder import Finder, Installed
from .node import Node
from .own_files import OwnFiles

#: Names the file in which a worker has left its terms, for the processes that it starts.
VARIABLE = "BURLA_ENVIRONMENT"
#: These point into the client's disk, or make namespace packages of what may not be here yet.
_PATH_FILES_NOT_RUN = ("editable", "-nspkg.pth")
#: conda's programs have these places built in, as they are on the client.
_CONDA_DATA = {"SSL_CERT_FILE": "ssl/cacert.pem", "PYTHONTZPATH": "share/zoneinfo"}
#: All that `pass_on` may set.
PASSED_ON = (VARIABLE, "PATH", "PYTHONPATH", *_CONDA_DATA)


def is_our_finder(finder: object) -> bool:
    return type(finder).__module__.startswith("burla_node.")


class Environment:
    """`terms` has `imports`, and unless this is the script's machine, `own`, `dir` and `socket`."""

    def __init__(self, terms: dict[str, Any]) -> None:
        self._terms = terms
        self._imports: dict[str, Any] = terms["imports"]
        self.node = Node(terms["dir"], terms["socket"]) if terms.get("dir") else None
        self._layout: dict[str, Any] = _read(f"{terms['dir']}/environment.json") if self.node else {}
        roots = [one["path"] for one in self._imports["folders"] if one["kind"] in ("own", "archive")]
        self.files = OwnFiles(terms.get("own"), roots, self.node)
        self.files.project = terms.get("project")
        self.installed = Installed(self.node, self._layout["modules"], self._imports) if self.node else None
        #: As it was before `enter`, and after.
        self._paths: tuple[list[str], list[str]] = ([], [])

    @property
    def is_in_container(self) -> bool:
        return bool(self._layout.get("inContainer"))

    @property
    def has_own_packages(self) -> bool:
        """The function has an `Image`, whose packages it gets in place of the script's."""
        return bool(self._layout.get("hasOwnPackages"))

    def enter(self) -> None:
        global _current
        is_first, _current = _current is None, self
        if self.files.dir is not None:
            sys.meta_path.insert(0, Finder(self.files, self.installed, self._imports))
        self._paths = (list(sys.path), self._path())
        sys.path[:] = self._paths[1]
        if self.node is None:
            return
        if not self.is_in_container:
            sys.prefix = sys.exec_prefix = self.node.file(self._layout["prefix"])
        if is_first and self.has_own_packages:
            site.addsitedir(f"{self.node.layout}/resolved")
        elif is_first:
            self._run_path_files(self.node)

    def leave(self) -> None:
        """What packages have added to the path stays with them."""
        before, entered = self._paths
        sys.path[:] = [*before, *(one for one in sys.path if one not in entered)]
        sys.meta_path[:] = [one for one in sys.meta_path if not is_our_finder(one)]
        for folder in [one for one in sys.path_importer_cache if self.files.has(one)]:
            del sys.path_importer_cache[folder]

    def pass_on(self, file: str) -> None:
        """To the programs that this process starts. The terms are left in `file`."""
        # Emptying the last job's file first would make the file system write this one to the disk.
        with open(os.open(file, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as out:
            out.write(json.dumps(self._terms).encode())
            out.truncate()
        os.environ[VARIABLE] = file
        if self.node is None:
            own = [one for one in self._imports["folders"] if one["kind"] in ("own", "archive") and one["isOnPath"]]
            _put_first("PYTHONPATH", [self.files.here(one["path"]) for one in own])
            return
        own_programs = [f"{self.node.layout}/resolved/bin"] if self.has_own_packages else []
        _put_first("PATH", [f"{self.node.layout}/venv/bin", *own_programs])
        if self.is_in_container:
            _put_first("PYTHONPATH", [f"{self.node.layout}/boot"])
        for name, place in _CONDA_DATA.items() if self._layout["isConda"] else ():
            path = f"{self.node.file(self._layout['basePrefix'])}/{place}"
            if os.path.exists(path):
                os.environ.setdefault(name, path)

    def _path(self) -> list[str]:
        """The script's, in its order, with this Python's standard library. An image's own packages come last."""
        given = [one for one in sys.path if one and not (self.node and one == f"{self.node.layout}/boot")]
        packages = [one for one in given if "-packages" in os.path.basename(one)]
        standard = [one for one in given if one not in packages]
        path: list[str] = []
        for folder in self._imports["folders"]:
            if folder["kind"] == "standard":
                path += standard
            elif folder["isOnPath"]:
                path += self._entries_for(folder)
        return list(dict.fromkeys([*path, *standard, *packages]))

    def _entries_for(self, folder: dict[str, Any]) -> list[str]:
        kind, own = folder["kind"], self.files.here(folder["path"])
        if kind == "archive":
            self.files.fetch(own)
        if self.node is None:
            return [own]
        installed = [f"{self.node.layout}/resolved", self.node.file(folder["path"])]
        if kind in ("installed", "inside"):
            return installed
        return [own, *installed] if folder.get("hasMetadata") else [own]

    def _run_path_files(self, node: Node) -> None:
        """For their imports. The folders that they add are on the script's path already."""
        path = list(sys.path)
        for folder in filter(os.path.isdir, map(node.file, self._layout["sites"])):
            for name in sorted(os.listdir(folder)):
                if name.endswith(".pth") and not any(word in name for word in _PATH_FILES_NOT_RUN):
                    site.addpackage(folder, name, set())
        sys.path[:] = path


_current: Environment | None = None


def _read(file: str) -> dict[str, Any]:
    with open(file, encoding="utf-8") as text:
        content: dict[str, Any] = json.load(text)
    return content


def _put_first(variable: str, folders: list[str]) -> None:
    if folders:
        os.environ[variable] = os.pathsep.join(filter(None, [*folders, os.environ.get(variable)]))


def enter_as_child(hook: str) -> None:
    """For a layout's `sitecustomize`, which is at `hook`."""
    if os.environ.get(VARIABLE):
        return Environment(_read(os.environ[VARIABLE])).enter()
    is_worker_with_no_job = "BURLA_NODE_NAME" in os.environ
    if is_worker_with_no_job:
        return
    # It was started with no variables, so it cannot ask, and gets the packages that are there by now.
    node = Node(os.path.dirname(os.path.dirname(hook)), "")
    sys.path += [f"{node.layout}/resolved", *map(node.file, _read(f"{node.layout}/environment.json")["sites"])]


def current() -> Environment:
    """Only in a worker, or in a process that it has started."""
    # A child on the script's own machine has had no need to enter it.
    return _current or Environment(_read(os.environ[VARIABLE]))
