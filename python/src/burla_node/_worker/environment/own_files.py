"""A worker's own copy of the folders that the script has its modules in. It gets a file when that is first needed."""

from __future__ import annotations

import os
import threading
from contextlib import suppress

from ..paths.hook import unwatched
from ..paths.path_map import is_at_or_under
from ..paths.stand_ins import make_stand_in, stats_behind
from .node import Node, mirrored

#: A larger file is a link to the node's read-only copy, until a call writes to it.
_MAX_COPIED_BYTES = 64 * 2**20
_PIECE_BYTES = 2**20


def _copy(source: str, target: str) -> None:
    # `shutil` would add milliseconds to a worker's start, and cannot be imported in the middle of every import.
    with open(source, "rb") as reader, open(target, "wb") as writer:
        while piece := reader.read(_PIECE_BYTES):
            writer.write(piece)


def _draft_beside(path: str) -> str:
    return os.path.join(os.path.dirname(path), f".burla-draft-{os.getpid()}-{threading.get_ident()}")


def _is_stand_in(path: str) -> bool:
    return os.path.islink(path) and stats_behind(path, os.lstat(path)) is not None


class OwnFiles:
    def __init__(self, folder: str | None, roots: list[str], node: Node | None) -> None:
        """Without `folder`, this is the script's machine. `roots` are the client's folders."""
        self.dir, self._node = folder, node
        #: The longest first.
        self._roots = sorted(map(self.here, roots), key=len, reverse=True)
        self._asked: set[str] = set()
        #: The script's working directory, if calls have its files at their own paths.
        self.project: str | None = None

    def here(self, on_client: str) -> str:
        return on_client if self.dir is None else f"{self.dir}/{mirrored(on_client)}".rstrip("/")

    def has(self, path: str) -> bool:
        return self.dir is not None and is_at_or_under(self.dir, path)

    def is_root(self, path: str) -> bool:
        return path in self._roots

    def on_client(self, path: str) -> str | None:
        return (path[len(self.dir or "") :] or "/") if self.has(path) else None

    def in_scripts_words(self, text: str) -> str:
        for folder in filter(None, [self.dir, self._node and self._node.file("/")]):
            text = text.replace(f"{folder}/", "/")
        return text

    def is_in_project(self, on_client: str) -> bool:
        return self.project is not None and is_at_or_under(self.project, on_client)

    def file_for(self, on_client: str) -> str:
        """The `__file__` for a module that the script has from there. The data that is beside it can then be read."""
        path = self.here(on_client)
        if root := self._root_of(path):
            self.fetch(f"{root}/{path[len(root) + 1 :].partition('/')[0]}")
            self.fetch_module(path)
        return on_client if self.is_in_project(on_client) else path

    def fetch_module(self, path: str) -> None:
        """A package has come with the data of its modules. Any other module has to be asked for by itself."""
        with unwatched:
            is_of_package = os.path.isfile(path) and os.path.exists(f"{os.path.dirname(path)}/__init__.py")
        if not is_of_package:
            self.fetch(path)

    def fetch(self, path: str) -> None:
        """A file with its content, a package with all that is small in it, or the names in any other folder."""
        if self._node is None or path in self._asked or not self._root_of(path):
            return
        with unwatched:
            answer = self._node.ask(op="own", path=(self.on_client(path) or "").lstrip("/"))
            for folder in answer["folders"]:
                os.makedirs(self.here(folder), exist_ok=True)
            for name, size, modified_ms, is_executable, copy in answer["files"]:
                source = copy and f"{self._node.layout}/{copy}"
                self._place(self.here(name), source, size, modified_ms, is_executable)
        self._asked.add(path)

    def find(self, path: str) -> None:
        """Gives it a name here, if the script has it."""
        root = self._root_of(path)
        with unwatched:
            if root is None or os.path.lexists(path):
                return
            folder = root
            for name in path[len(root) + 1 :].split("/"):
                if not os.path.lexists(f"{folder}/{name}"):
                    self.fetch(folder)
                folder = f"{folder}/{name}"
                if not os.path.isdir(folder):
                    return

    def fill(self, path: str) -> bool:
        """Gives a file its content. Returns whether it had none."""
        self.find(path)
        with unwatched:
            lacks_content = _is_stand_in(path)
            if lacks_content:
                self.fetch(path)
            return lacks_content and not _is_stand_in(path)

    def looks_of(self, path: str) -> os.stat_result | None:
        """For a link of ours, what the file that it stands for looks like."""
        with unwatched:
            if not os.path.islink(path):
                return None
            return os.stat(path) if self._is_shared(path) else stats_behind(path, os.lstat(path))

    def make_writable(self, path: str, keeps_content: bool) -> None:
        with unwatched:
            if keeps_content and self._is_shared(path):
                _copy(path, draft := _draft_beside(path))
                os.replace(draft, path)
            elif self._is_shared(path) or (not keeps_content and _is_stand_in(path)):
                os.unlink(path)

    def _is_shared(self, path: str) -> bool:
        return self._node is not None and os.path.islink(path) and os.readlink(path).startswith(self._node.layout)

    def _root_of(self, path: str) -> str | None:
        return next((root for root in self._roots if is_at_or_under(root, path)), None) if self.has(path) else None

    def _place(self, path: str, source: str | None, size: int, modified_ms: float, is_executable: bool) -> None:
        """What is there already stays, since a call may have changed it."""
        if os.path.lexists(path) and not (source and _is_stand_in(path)):
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if source is None:
            # Another process of this worker may be placing the same file.
            with suppress(FileExistsError):
                make_stand_in(path, size, modified_ms, is_executable)
            return
        draft = _draft_beside(path)
        if size > _MAX_COPIED_BYTES:
            os.symlink(source, draft)
        else:
            _copy(source, draft)
            os.chmod(draft, 0o755 if is_executable else 0o644)
            os.utime(draft, (modified_ms / 1000, modified_ms / 1000))
        os.replace(draft, path)
