"""Makes command-line flags of a function's parameters."""

from __future__ import annotations

import argparse
import inspect
import types
import typing
from collections.abc import Callable
from datetime import date, datetime
from enum import Enum
from pathlib import PurePath
from typing import Any, Literal, Union

from .._debug import debug_for
from .._errors import ConfigurationError

_debug = debug_for("client")

_EMPTY = inspect.Parameter.empty


def resolved(annotation: Any, namespace: dict[str, Any]) -> Any:
    """Each by itself, since the hint of another parameter may name what only a worker has."""
    if not isinstance(annotation, str):
        return annotation
    # Python 3.9 cannot evaluate `int | None`.
    choices = [one.strip() for one in annotation.split("|") if one.strip() != "None"]
    try:
        return eval(choices[0] if len(choices) == 1 else annotation, namespace)
    except Exception as error:
        _debug("cannot tell what the hint %s means: %s", annotation, error)
        return annotation


def _kind_of(parameter: inspect.Parameter) -> Any:
    kind = parameter.annotation
    if typing.get_origin(kind) is typing.Annotated:
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) in (Union, getattr(types, "UnionType", Union)):
        others = [one for one in typing.get_args(kind) if one is not type(None)]
        kind = others[0] if len(others) == 1 else kind
    if kind in (_EMPTY, Any):
        return str if parameter.default is None or parameter.default is _EMPTY else type(parameter.default)
    return kind


def _choosing(choices: dict[str, Any]) -> dict[str, Any]:
    def choose(text: str) -> Any:
        if text not in choices:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return choices[text]

    return {"type": choose, "metavar": "|".join(choices)}


def _reading(kind: Any) -> dict[str, Any] | None:
    """As `add_argument` takes it. None if no text can be made into that."""
    if typing.get_origin(kind) is Literal:
        return _choosing({str(one): one for one in typing.get_args(kind)})
    if typing.get_origin(kind) is list and (each := _reading(typing.get_args(kind)[0])) and "type" in each:
        return {**each, "nargs": "*"}
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    if kind in (datetime, date):
        return {"type": kind.fromisoformat, "metavar": "DATE"}
    if not isinstance(kind, type) or typing.get_origin(kind):
        return None
    if issubclass(kind, Enum):
        return _choosing({str(one.value): one for one in kind})
    is_readable = kind in (int, float, str) or issubclass(kind, PurePath)
    return (
        {"type": kind, "metavar": "PATH" if issubclass(kind, PurePath) else kind.__name__.upper()}
        if is_readable
        else None
    )


def add_flags(parser: argparse.ArgumentParser, parameters: list[inspect.Parameter]) -> None:
    """A flag that is not given is left out of the namespace, so the parameter keeps its own default."""
    for parameter in parameters:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        kind, is_required = _kind_of(parameter), parameter.default is _EMPTY
        reading = _reading(kind)
        if reading is None and is_required:
            raise ConfigurationError(
                f"no flag can give {parameter.name}, which is a {getattr(kind, '__name__', kind)}. "
                "Take a str, and convert it."
            )
        if reading is not None:
            flag = f"--{parameter.name.replace('_', '-').lower()}"
            about = "required" if is_required else f"default: {parameter.default!r}".replace("%", "%%")
            parser.add_argument(
                flag, dest=parameter.name, required=is_required, default=argparse.SUPPRESS, help=about, **reading
            )


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    parameters = inspect.signature(function).parameters.values()
    return [one.replace(annotation=resolved(one.annotation, namespace)) for one in parameters]
