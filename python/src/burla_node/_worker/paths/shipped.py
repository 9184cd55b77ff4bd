"""The user's own modules, which come with the job's code and are imported from a folder of this worker's."""

from __future__ import annotations

import os
import sys
from importlib import machinery
from pathlib import Path
from types import ModuleType

from .path_map import is_at_or_under, moved
from .strays import OWN_PREFIX


def _scratch() -> str:
    if scratch := os.environ.get("BURLA_SCRATCH"):
        return scratch
    # Only a container has none. This import would add milliseconds to each worker's start.
    import tempfile

    return tempfile.gettempdir()


class ShippedModules:
    def __init__(self, files: dict[str, bytes], origins: dict[str, str]) -> None:
        """`origins` has the folder on the client by the first part of a file's name."""
        self.dir = os.path.join(_scratch(), f"{OWN_PREFIX}modules-{os.urandom(4).hex()}")
        os.mkdir(self.dir)
        self._origins = origins
        self._root: str | None = None
        #: By its path on the client.
        self._copies: dict[str, str] = {}
        for name, content in files.items():
            copy = os.path.join(self.dir, name)
            os.makedirs(os.path.dirname(copy), exist_ok=True)
            Path(copy).write_bytes(content)
            self._copies[os.path.join(origins[name.partition("/")[0]], name)] = copy

    def copy_of(self, on_client: str) -> str | None:
        return self._copies.get(on_client)

    def file_for(self, on_client: str) -> str:
        is_in_place = self._root is not None and is_at_or_under(self._root, on_client)
        return on_client if is_in_place else self._copies.get(on_client, on_client)

    def on_client(self, path: str) -> list[str]:
        """What a path in this folder may mean. One that is beside the modules may be beside any of them."""
        if not is_at_or_under(self.dir, path):
            return []
        top = path[len(self.dir) + 1 :].partition("/")[0]
        users = [origin for name, origin in self._origins.items() if name != "cloudpickle"]
        origins = [self._origins[top]] if top in self._origins else dict.fromkeys(users)
        return [moved(path, self.dir, origin) for origin in origins]

    def in_scripts_words(self, text: str) -> str:
        for name, origin in self._origins.items():
            text = text.replace(os.path.join(self.dir, name), os.path.join(origin, name))
        return text

    def place_in(self, root: str) -> None:
        """Gives each module from that folder the `__file__` that it has on the client, before its first line runs."""
        shipped = self
        self._root = root

        class Loader(machinery.SourceFileLoader):
            def exec_module(self, module: ModuleType) -> None:
                file = next(iter(shipped.on_client(self.path)), "")
                if is_at_or_under(root, file):
                    module.__file__ = file
                super().exec_module(module)

        def finder_for(folder: str) -> machinery.FileFinder:
            if not is_at_or_under(self.dir, folder):
                raise ImportError("not a folder of shipped modules")
            extensions = (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES)
            return machinery.FileFinder(folder, extensions, (Loader, machinery.SOURCE_SUFFIXES))

        sys.path_hooks.insert(0, finder_for)
        # A `.pth` file of a package may have imported something already.
        sys.path_importer_cache.pop(self.dir, None)
