"""The user's own source: of the script, of a notebook's cells, and of modules."""

from __future__ import annotations

import ast
import linecache
import sys
import threading
import warnings
from functools import cached_property, lru_cache
from pathlib import Path
from types import FrameType

from .._debug import debug_for
from . import inherited
from .origins import is_ours, namespace_named, origin_of_file

_debug = debug_for("client")

Definition = (ast.FunctionDef, ast.AsyncFunctionDef)


class Source:
    def __init__(self, text: str) -> None:
        self.text = text
        try:
            with warnings.catch_warnings():
                # Python has warned of its escapes once already.
                warnings.simplefilter("ignore")
                self.body = ast.parse(text).body
        except (SyntaxError, ValueError, RecursionError) as error:
            _debug("cannot look for set-up in a source: %s", error)
            self.body = []

    @cached_property
    def nodes(self) -> list[ast.AST]:
        return [node for statement in self.body for node in ast.walk(statement)]

    @cached_property
    def used_names(self) -> set[str]:
        """Of variables and of attributes."""
        variables = {node.id for node in self.nodes if isinstance(node, ast.Name)}
        return variables | {node.attr for node in self.nodes if isinstance(node, ast.Attribute)}

    @cached_property
    def functions(self) -> list[ast.FunctionDef | ast.AsyncFunctionDef]:
        return [node for node in self.nodes if isinstance(node, Definition)]

    def function_at(self, name: str, line: int) -> ast.FunctionDef | ast.AsyncFunctionDef | None:
        around = [one for one in self.functions if one.name == name and one.lineno <= line <= (one.end_lineno or 0)]
        return around[-1] if around else None


@lru_cache(maxsize=4096)
def source_of_text(text: str) -> Source:
    return Source(text)


def _command_text() -> str:
    """What `python -c` was given. It comes last before the script's arguments."""
    arguments = getattr(sys, "orig_argv", None)
    try:
        arguments = arguments or Path("/proc/self/cmdline").read_text(errors="replace").split("\0")[:-1]
        return str(arguments[-len(sys.argv)])
    except (OSError, IndexError) as error:
        _debug("cannot find the text of the command: %s", error)
        return ""


@lru_cache(maxsize=4096)
def source_of_file(file: str) -> Source:
    """As it was when it was first asked for."""
    is_command = file == "<string>" and sys.argv[:1] == ["-c"] and not inherited.settings
    return source_of_text(_command_text() if is_command else "".join(linecache.getlines(file)))


def cells() -> list[str]:
    """What IPython has been given so far, as plain Python. The first is empty, and the last may still be running."""
    history = namespace_named("__main__").get("_ih")
    return history if isinstance(history, list) else []


def _is_users(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    if file == "<string>":
        return frame.f_globals is namespace_named("__main__")
    return origin_of_file(file) == "own" and not is_ours(file)


def _frames_from(frame: FrameType | None) -> list[FrameType]:
    frames = []
    while frame:
        if _is_users(frame):
            frames.append(frame)
        frame = frame.f_back
    return frames[::-1]


def users_frames() -> list[FrameType]:
    """From the outermost. Another thread has them after those of the main thread."""
    own = _frames_from(sys._getframe())
    main = threading.main_thread()
    if threading.current_thread() is main:
        return own
    return [*_frames_from(sys._current_frames().get(main.ident or 0)), *own]
