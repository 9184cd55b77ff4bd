"""What the `files` arguments ask for."""

from __future__ import annotations

import os
from typing import Any

from ._debug import debug_for
from ._errors import ConfigurationError

_debug = debug_for("client")


def working_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError as error:
        _debug("the working directory is gone: %s", error)
        return None


def is_path(value: Any) -> bool:
    return isinstance(value, (str, os.PathLike)) and isinstance(os.fspath(value), str) and os.fspath(value) != ""


def files_to_send(files: Any) -> bool | list[str] | None:
    """As the `files` option of a map has it. None if no file leaves this machine."""
    if files is None or isinstance(files, bool):
        return files or None
    if isinstance(files, (list, tuple, set, frozenset)) and all(map(is_path, files)):
        return [os.fspath(one) for one in files]
    remedy = f" Write files=[{os.fspath(files)!r}]." if is_path(files) else ""
    raise ConfigurationError(
        f'files must be True, or a list of paths and patterns such as ["data/**", "model.bin"]; got {files!r}.{remedy}'
    )


def folder_for_outputs(files: Any) -> str | None:
    if files is None:
        return None
    if not is_path(files):
        raise ConfigurationError(f'files must be the path of a folder, such as "."; got {files!r}.')
    return str(os.fspath(files))
