"""Has the files beside modules fetched as a call comes to them."""

from __future__ import annotations

import os
from typing import Literal

from ..._link import notify
from ..._mentions import is_glob, mentions_in
from ..environment.entering import Environment
from .callers import is_import_asking
from .hook import unwatched

#: `edits` needs the file's content and `writes` does not. `moves` also needs all that is under the path.
Use = Literal["reads", "looks", "lists", "edits", "writes", "removes", "moves", "makes"]


class ModulePaths:
    def __init__(self, environment: Environment) -> None:
        self._files, self._installed = environment.files, environment.installed
        self._has_told_of_restart = False
        self.on_client, self.file_for = self._files.on_client, self._files.file_for
        self._folders = tuple(
            f"{one}/" for one in (self._files.dir, environment.node and environment.node.layout) if one
        )

    def has(self, path: str) -> bool:
        """Whether it is among the user's own modules, or the installed ones."""
        return path.startswith(self._folders)

    def before(self, path: str, use: Use) -> os.stat_result | None:
        """Returns what the file looks like, if it is a link that has to pass for one."""
        files = self._files
        if not files.has(path):
            if self._installed:
                self._installed.bring_owner_of(path)
            return None
        # An import has had what it needs brought already.
        if "__pycache__" in path or (use in ("looks", "lists") and is_import_asking()):
            return None
        if use in ("reads", "edits", "moves"):
            files.fill(path)
        else:
            files.find(os.path.dirname(path) if use == "writes" else path)
        if use in ("edits", "writes"):
            files.make_writable(path, keeps_content=use == "edits")
        with unwatched:
            if use == "lists" and os.path.isdir(path):
                files.fetch(path)
        return files.looks_of(path) if use == "looks" else None

    def copy_of(self, on_client: str) -> str | None:
        """For a file that has come with a module."""
        path = self._files.here(on_client)
        with unwatched:
            return path if self._files.has(path) and os.path.lexists(path) and not os.path.isdir(path) else None

    def bring_all_at(self, path: str) -> bool:
        """For a program or an extension, which no hook sees. Returns whether any file has come."""
        files = self._files
        if not files.has(path):
            return self._installed is not None and self._installed.bring_owner_of(path)
        with unwatched:
            was_there = os.path.exists(path)
            has_come = files.fill(path) or (not was_there and os.path.exists(path))
            if is_glob(path):
                import glob

                files.find(path)
                return any([self.bring_all_at(one) for one in glob.glob(path) if not is_glob(one)])
            if os.path.isdir(path) and not files.is_root(path):
                files.fetch(path)
                return any([self.bring_all_at(f"{path}/{name}") for name in os.listdir(path)]) or has_come
        return has_come

    def bring_named_in(self, complaint: str) -> bool:
        """Whether a call has failed for want of a file that is here now."""
        paths = [os.path.normpath(name) for name in mentions_in(complaint) if self.has(name)]
        brought = [path for path in paths if self.bring_all_at(path)]
        if brought and not self._has_told_of_restart:
            self._has_told_of_restart = True
            notify(
                f"an extension or a program has failed for want of {self._files.in_scripts_words(brought[0])}, so what "
                "needed it starts again now that it is here. To spare it that, open the file in Python first."
            )
        return bool(brought)
