"""Makes a function of the script's fit to travel once it has been put in the place of a package's."""

from __future__ import annotations

import functools
from types import CellType, FunctionType
from typing import Any

from .step import Path, follow


class _Replaced:
    """Is unpickled as what a worker still has at that path. Here, the name of the original leads to its replacement."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __reduce__(self) -> Any:
        return follow, (self._path,)


def _is_original(value: object, path: Path) -> bool:
    is_scripts = isinstance(value, FunctionType) and value.__globals__.get("__name__") == "__main__"
    return callable(value) and not is_scripts and getattr(value, "__name__", None) == path[-1]


def as_patch(value: Any, path: Path) -> Any:
    """`value` is what the script has at `path`."""

    def held(one: Any) -> Any:
        return _Replaced(path) if one is not value and _is_original(one, path) else one

    if type(value) is functools.partial:
        return _Partial(held(value.func), value.args, value.keywords)
    if not isinstance(value, FunctionType):
        return value
    # `functools.wraps` gives it the name of the original, by which it would be pickled.
    has_other_name = value.__globals__.get("__name__") != value.__module__
    if value.__globals__.get("__name__") != "__main__" and not has_other_name:
        return value
    namespace = {name: held(one) for name, one in value.__globals__.items()}
    cells = tuple(CellType(held(cell.cell_contents)) for cell in value.__closure__ or ())
    defaults = tuple(map(held, value.__defaults__ or ()))
    copy = FunctionType(value.__code__, namespace, value.__name__, defaults, cells)
    copy.__kwdefaults__ = {name: held(one) for name, one in (value.__kwdefaults__ or {}).items()}
    vars(copy).update({name: held(one) for name, one in vars(value).items()})
    return copy


class _Partial:
    """`functools.partial` would refuse a `_Replaced`, which cannot be called."""

    def __init__(self, function: object, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        self._parts = function, arguments, options

    def __reduce__(self) -> Any:
        return _partial, self._parts


def _partial(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> object:
    return functools.partial(function, *arguments, **options)
