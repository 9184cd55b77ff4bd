"""Inputs, results and exceptions. What JavaScript holds exactly travels as it is, and the rest as a pickle."""

from __future__ import annotations

import io
import json
import marshal
import pickle
from collections.abc import Mapping
from types import CodeType
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle

from ._debug import debug_for
from ._errors import RemoteError, RemoteTraceback, SerializationError, own_error

_debug = debug_for("client")
_debug_worker = debug_for("worker")

MAX_VALUE_BYTES = 256 * 2**20
_MAX_PLAIN_CHARS = 1024

#: The classes that have travelled with a function, by the token that both ends know each by.
shipped_classes: WeakValueDictionary[str, type] = WeakValueDictionary()


def _shipped_class(token: str) -> type:
    return shipped_classes[token]


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Some releases of cloudpickle drop the name of a function's file, which tracebacks need."""

    def __init__(self) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer, protocol=5)

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, CodeType):
            return marshal.loads, (marshal.dumps(obj),)
        return super().reducer_override(obj)


class Packer(Pickler):
    """Left alone, a class of the script goes along with each instance, and replaces the one that is there."""

    def __init__(self, tokens: Mapping[type, str]) -> None:
        super().__init__()
        self._tokens = tokens

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, type) and obj in self._tokens:
            return _shipped_class, (self._tokens[obj],)
        return super().reducer_override(obj)

    def pack(self, value: object) -> Any:
        if type(value) is int:
            if -(2**31) <= value < 2**31:
                return value
        elif type(value) is float:
            # JavaScript cannot tell 2.0 from 2.
            if not value.is_integer():
                return value
        elif type(value) is str:
            if len(value) <= _MAX_PLAIN_CHARS and value.isascii():
                return value
        elif value is None or type(value) is bool:
            return value
        return self.to_pickle(value)

    def to_pickle(self, value: object) -> bytes:
        try:
            self.dump(value)
            if self.buffer.tell() > MAX_VALUE_BYTES:
                raise ValueError("it is over 256 MB. Put it in a volume")
            return self.buffer.getvalue()
        finally:
            self.clear_memo()
            self.buffer.seek(0)
            self.buffer.truncate()

    def exception_to_pickle(self, error: BaseException) -> bytes | None:
        """Many exceptions take other arguments than they keep, or hold something that cannot be pickled."""
        state = {name: value for name, value in vars(error).items() if self._survives(value)}
        args = tuple(one if self._survives(one) else repr(one) for one in error.args)
        for candidate in (error, _Rebuilt(type(error), args, state)):
            try:
                data = self.to_pickle(candidate)
                if candidate is not error or str(pickle.loads(data)) == str(error):
                    return data
            except Exception as cause:
                _debug_worker("cannot pickle a %s: %s", type(error).__name__, cause)
        return None

    def _survives(self, value: object) -> bool:
        try:
            pickle.loads(self.to_pickle(value))
        except Exception as error:
            _debug_worker("cannot pickle the %s that an exception holds: %s", type(value).__name__, error)
            return False
        return True


def _rebuild(kind: type[BaseException], args: tuple[Any, ...], state: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


class _Rebuilt:
    """Is unpickled as the exception, without a call of its `__init__`."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def __reduce__(self) -> Any:
        return _rebuild, self._parts


def exception_of(described: dict[str, Any]) -> BaseException:
    """From what the client says of an error."""
    error: BaseException
    if described["isOurs"]:
        error = own_error(described)
    else:
        try:
            error = pickle.loads(described["pickle"])
        except Exception as cause:
            _debug("cannot rebuild a %s here: %s", described["name"], cause)
            error = RemoteError(f"{described['name']}: {described['message']}")
    index, node = described.get("inputIndex"), described.get("node")
    if described.get("traceback"):
        where = f"input {index}, on {node}" if node else "on a worker"
        error.__cause__ = RemoteTraceback(f"{where}\n{described['traceback'].rstrip()}")
    vars(error).update(input_index=index, node=node)
    return error


def unpack_results(start: int, values: list[Any], return_exceptions: bool) -> list[Any]:
    """In place."""
    for at, value in enumerate(values):
        if type(value) is bytes:
            try:
                values[at] = pickle.loads(value)
            except Exception as cause:
                error = SerializationError(f"the result of input {start + at} cannot be unpickled here: {cause!r}")
                error.input_index, error.__cause__ = start + at, cause
                if not return_exceptions:
                    raise error from cause
                values[at] = error
        elif type(value) is dict:
            values[at] = exception_of(value["error"]) if "error" in value else json.loads(value["json"])
    return values
