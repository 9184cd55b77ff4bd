"""What a worker needs in order to import some modules: installed distributions, and the user's own files."""

from __future__ import annotations

import ast
import csv
import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from ._debug import debug_for
from ._errors import SerializationError

_debug = debug_for("client")

_CODE = (".py", ".so", ".pyd", ".dylib")
_MAX_DATA_FILE_BYTES = 8 * 2**20
_MAX_OWN_BYTES = 128 * 2**20
_REQUIREMENT = re.compile(r"([\w.-]+)\s*(?:\[(.*?)\])?[^;]*(?:;.*\bextra\s*==\s*['\"](.+?)['\"])?")
_NOT_FOR_RUNNING = re.compile(r"test|dev|doc|lint|typ|check|^all$")


def _plain(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()


def _files_in(location: Path) -> Iterator[Path]:
    if not location.is_dir():
        yield location
        return
    for folder, folders, names in os.walk(location, onerror=lambda error: _debug("cannot list a folder: %s", error)):
        folders[:] = sorted(name for name in folders if name[0] != "." and name not in ("__pycache__", "node_modules"))
        yield from (Path(folder, name) for name in sorted(names) if name[0] != ".")


def _locations_of(top: str) -> list[Path]:
    """None for a module of Python's own, or one that is not to be found."""
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError) as error:
        _debug("cannot find the module %s: %s", top, error)
        return []
    if spec is None:
        return []
    found = spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else [])
    standard = Path(sysconfig.get_path("stdlib"))
    paths = [Path(os.path.abspath(place)) for place in found]
    return [path for path in paths if path.exists() and path.parent not in (standard, standard / "lib-dynload")]


class _Installed:
    """One `.dist-info` or `.egg-info`."""

    def __init__(self, info: Path) -> None:
        self.info = info
        self.root = info.parent
        self.key = _plain(info.stem.split("-")[0])

    def _read(self, name: str) -> str:
        try:
            return (self.info / name).read_text("utf-8")
        except FileNotFoundError:
            return ""
        except (OSError, ValueError) as error:
            _debug("cannot read %s: %s", self.info / name, error)
            return ""

    @cached_property
    def _recorded(self) -> list[str]:
        rows = csv.reader(self._read("RECORD").splitlines())
        return [row[0] for row in rows if row and not row[0].startswith(("../", "/")) and "__pycache__/" not in row[0]]

    @cached_property
    def tops(self) -> set[str]:
        return {re.split(r"[/.]", path)[0] for path in self._recorded} or set(self._read("top_level.txt").split())

    @cached_property
    def _distribution(self) -> Any:
        from importlib.metadata import PathDistribution

        return PathDistribution(self.info)

    def requirements(self, extras: set[str]) -> Iterator[tuple[str, set[str]]]:
        """Of optional ones, those that were asked for or that this process has come to import."""
        for match in filter(None, map(_REQUIREMENT.match, self._distribution.requires or [])):
            name, its_extras, extra = _plain(match[1]), match[2] or "", match[3]
            if not extra or _plain(extra) in extras or (name in sys.modules and not _NOT_FOR_RUNNING.search(extra)):
                yield name, {_plain(one.strip()) for one in its_extras.split(",") if one}

    def describe(self) -> dict[str, Any]:
        places = [self.info, *(path for top in self.tops for path in self.root.glob(f"{top}*") if path.stem == top)]
        files = self._recorded or [one.relative_to(self.root).as_posix() for at in places for one in _files_in(at)]
        if not any(path.endswith(_CODE[1:]) or ".so." in path for path in files):
            needs = "nothing"
        elif self._read("INSTALLER").strip() == "conda" or self.root.is_relative_to("/usr/lib"):
            # It is linked to libraries outside its own folder.
            needs, files = "installer", []
        else:
            # One that is not from an index must not be replaced by a stranger's package of the same name.
            needs = "abi" if self._read("direct_url.json") or not self._recorded else "platform"
        version = re.match(r"\d[\w.+-]*$", self._distribution.version or "")
        described = {"name": self.key, "version": version[0] if version else "0", "needs": needs}
        return {**described, "root": str(self.root), "files": files}


class Needs:
    """Follows imports from module to module, and requirements from distribution to distribution."""

    def __init__(self) -> None:
        #: By their path from the folder that they are imported from.
        self.files: dict[str, bytes] = {}
        #: By the first part of such a path, that folder on this machine.
        self.origins: dict[str, str] = {}
        #: Of the user's own modules.
        self.sources: list[bytes] = []
        self._seen = {"__main__", "builtins", "burla_node", "cloudpickle"}
        self._chosen: dict[_Installed, set[str]] = {}
        self._by_root: dict[Path, list[_Installed]] = {}

    def distributions(self) -> list[dict[str, Any]]:
        return [one.describe() for one in sorted(self._chosen, key=lambda one: one.key)]

    def add_modules(self, names: Iterable[str]) -> None:
        for top in sorted({name.partition(".")[0] for name in names} - {""}):
            if top in self._seen:
                continue
            self._seen.add(top)
            for location in _locations_of(top):
                owners = self._owners_of(top, location)
                for owner in owners:
                    self._choose(owner, set())
                if not owners:
                    self._add_own(location)

    def add_files(self, location: Path) -> list[Path]:
        """A folder that is no package may be anything, so only its code is taken."""
        is_package = (location / "__init__.py").exists()
        paths = [
            path
            for path in _files_in(location)
            if path.is_file() and (path.suffix in _CODE or (is_package and path.stat().st_size <= _MAX_DATA_FILE_BYTES))
        ]
        if sum(path.stat().st_size for path in paths) + sum(map(len, self.files.values())) > _MAX_OWN_BYTES:
            raise SerializationError(f"the function needs {location}, which is over 128 MB. Put its data in a volume.")
        self.files.update({path.relative_to(location.parent).as_posix(): path.read_bytes() for path in paths})
        self.origins[location.name] = os.path.realpath(location.parent)
        return paths

    def _add_own(self, location: Path) -> None:
        for path in self.add_files(location):
            inside = path.relative_to(location.parent)
            if path.suffix == ".py" and not {"tests", "test"} & set(inside.parts[1:]):
                self.sources.append(self.files[inside.as_posix()])
                self.add_modules(_imports_of(self.sources[-1], path))

    def _installed_in(self, root: Path) -> list[_Installed]:
        if root not in self._by_root:
            self._by_root[root] = []
            try:
                infos = [path for path in sorted(root.iterdir()) if path.suffix in (".dist-info", ".egg-info")]
                self._by_root[root] = list(map(_Installed, infos))
            except OSError as error:
                _debug("cannot list the packages in %s: %s", root, error)
        return self._by_root[root]

    def _owners_of(self, top: str, location: Path) -> list[_Installed]:
        installed = self._installed_in(location.parent)
        is_namespace = location.is_dir() and not (location / "__init__.py").exists()
        # Reading every record takes long, and most distributions are named like their package.
        alike = [] if is_namespace else [one for one in installed if one.key == _plain(top) and top in one.tops]
        return alike or [one for one in installed if top in one.tops]

    def _choose(self, installed: _Installed, extras: set[str]) -> None:
        if installed.key == "burla_node" or (installed in self._chosen and extras <= self._chosen[installed]):
            return
        self._chosen[installed] = extras | self._chosen.get(installed, set())
        everything = [one for entry in sys.path for one in self._installed_in(Path(os.path.abspath(entry)))]
        for name, its_extras in installed.requirements(extras):
            required = next((one for one in everything if one.key == name), None)
            if required:
                self._choose(required, its_extras)


def _imports_of(source: bytes, path: Path) -> Iterator[str]:
    try:
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
                yield node.module
    except (SyntaxError, ValueError) as error:
        _debug("cannot read the imports of %s: %s", path, error)
