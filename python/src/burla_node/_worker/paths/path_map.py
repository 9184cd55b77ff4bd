"""Between the absolute paths that a script knows, and where a worker with no mounts for them has those files."""

from __future__ import annotations

import re


def is_at_or_under(folder: str, path: str) -> bool:
    return path.startswith(folder) and (len(path) == len(folder) or path[len(folder)] == "/" or folder.endswith("/"))


def moved(path: str, old: str, new: str) -> str:
    """`path` is at or under `old`."""
    rest = path[len(old) :].lstrip("/")
    return f"{new.rstrip('/')}/{rest}" if rest else new


class PathMap:
    def __init__(self, mapped: list[list[str]], own: list[str]) -> None:
        #: The longest `at` first.
        self._mapped = sorted(mapped, key=lambda pair: -len(pair[0]))
        self._own = own
        self.is_empty = not mapped

    def to_real(self, path: str) -> str:
        for at, folder in self._mapped:
            if is_at_or_under(at, path):
                is_own = is_at_or_under(folder, path) or any(is_at_or_under(own, path) for own in self._own)
                return path if is_own else moved(path, at, folder)
        return path

    def to_scripts(self, path: str) -> str:
        for at, folder in self._mapped:
            if is_at_or_under(folder, path):
                return moved(path, folder, at)
        return path

    def folder_below(self, path: str) -> str | None:
        """The real folder of some mapped path that `path` leads to."""
        return next((folder for at, folder in self._mapped if at != path and is_at_or_under(path, at)), None)

    def text_to_real(self, text: str) -> str:
        """For an argument or a shell's script."""
        starts = "|".join(re.escape(at) for at, _ in self._mapped if at != "/" and at in text)
        if not starts:
            return text
        whole_path = rf"""(?<![\w./-])({starts})(?![^/\s"';:,)])[^\s"';:,]*"""
        return re.sub(whole_path, lambda match: self._keeping_slash(match[0]), text)

    def text_to_scripts(self, text: str) -> str:
        for at, folder in self._mapped:
            text = text.replace(folder, at)
        return text

    def _keeping_slash(self, path: str) -> str:
        """To `cp` and `rsync`, a slash at the end has a meaning."""
        real = self.to_real(path)
        return f"{real}/" if path.endswith("/") and not real.endswith("/") else real
