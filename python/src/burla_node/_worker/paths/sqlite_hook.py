"""SQLite opens its files by itself, so no hook of a file function sees them."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from importlib.machinery import BuiltinImporter, ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from .call_paths import CallPaths, Place
from .hook import hook, unwatched
from .unshare import unshare

_MODULE = "_sqlite3"


class SqliteHook:
    """It is a finder and a loader, so that a function which has no use for SQLite does not wait for its import."""

    def __init__(self, paths: CallPaths) -> None:
        self._paths = paths
        self._loader: Any = None

    def install(self) -> None:
        imported = [sys.modules[name] for name in (_MODULE, "sqlite3", "sqlite3.dbapi2") if name in sys.modules]
        if imported:
            hook("connect", tuple(imported), self._connect)
        else:
            sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        spec = (BuiltinImporter.find_spec(name) or PathFinder.find_spec(name)) if name == _MODULE else None
        if spec:
            self._loader = spec.loader
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        hook("connect", (module,), self._connect)

    def _connect(self, original: Callable[..., Any], /, database: Any, *args: Any, **options: Any) -> Any:
        name = os.fsdecode(database)
        if name.startswith("file:") and options.get("uri"):
            return original(self._uri_for(name), *args, **options)
        place = self._place_of(name, may_write=True)
        return original(place.real if place and place.is_detour else database, *args, **options)

    def _uri_for(self, uri: str) -> str:
        from urllib.parse import quote, unquote, urlsplit

        parts = urlsplit(uri)
        settings = set(parts.query.split("&"))
        if "mode=memory" in settings:
            return uri
        place = self._place_of(unquote(parts.path), may_write=settings.isdisjoint({"mode=ro", "immutable=1"}))
        return f"file:{quote(place.real)}?{parts.query}" if place and place.is_detour else uri

    def _place_of(self, name: str, may_write: bool) -> Place | None:
        if name in ("", ":memory:") or "\0" in name:
            return None
        place = self._paths.before(name, "edits" if may_write else "reads")
        # SQLite makes an empty database of one that is missing, and says nothing.
        self._paths.note_missing(place, "edits")
        if may_write and self._paths.is_in_copy(place.path):
            with unwatched:
                unshare(place.real, keeps_content=True)
        return place
