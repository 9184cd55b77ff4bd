"""Inputs, results and exceptions. What JavaScript holds exactly travels as it is, and the rest as a pickle."""

from __future__ import annotations

import builtins
import io
import json
import marshal
import pickle
from collections.abc import Callable, Mapping
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle

from ._debug import debug_for
from ._errors import RemoteError, RemoteTraceback, SerializationError, own_error
from ._generator_shapes import reduce_global_generator
from ._own.slots import CachedFunction
from ._script import fill
from ._sentinels import Sentinels
from ._wrappers import found_by_name, is_named_in_script, is_wrapper, reduce_descriptor, reduce_wrapper

_debug = debug_for("client")
_debug_worker = debug_for("worker")

MAX_VALUE_BYTES = 256 * 2**20
_MAX_PLAIN_CHARS = 1024
#: Python has had such a class since 3.11.
_GROUPS: Any = tuple(filter(None, [getattr(builtins, "BaseExceptionGroup", None)]))

#: The classes and named functions that have travelled with a function, by the token that both ends know each by.
shipped_classes: WeakValueDictionary[str, Any] = WeakValueDictionary()


def _shipped_class(token: str) -> Any:
    return shipped_classes[token]


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Mends what cloudpickle drops: the name of a function's file, a nested class's name, and functools' wrappers."""

    #: How a worker treats the definitions that the script has by their names, as `fill` takes it.
    role = "input"

    def __init__(self, on_buffer: Callable[[pickle.PickleBuffer], object] | None = None) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer, protocol=5, buffer_callback=on_buffer)

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is CodeType:
            return marshal.loads, (marshal.dumps(obj),)
        if kind is not FunctionType and kind is not CachedFunction and not issubclass(kind, type):
            own = reduce_global_generator(obj)
            return reduce_descriptor(obj) if own is NotImplemented else own
        reduced = self.reduce_definition(obj)
        is_by_value = reduced is not NotImplemented and len(reduced) == 6
        if not is_by_value:
            return reduced
        make, arguments, state, _, _, set_state = reduced
        role = self.role if is_named_in_script(obj) else ""
        name = getattr(obj, "__qualname__", "")
        whole = (set_state, state, name, self.take_shared_globals(obj, state), role)
        return make, arguments, whole, None, None, fill

    def reduce_definition(self, definition: Any) -> Any:
        if not is_wrapper(definition):
            return super().reducer_override(definition)
        is_importable = found_by_name(definition) is definition and not is_named_in_script(definition)
        return NotImplemented if is_importable else reduce_wrapper(definition)

    def take_shared_globals(self, definition: Any, state: Any) -> dict[str, Any]:
        """Takes those out of a function's state that must not replace what its namespace has by then."""
        return {}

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


class Tokens(dict[Any, str]):
    """Those of one job, by class or function."""

    def __init__(self) -> None:
        super().__init__()
        #: By name, the user's modules that are not in the job's code, and what to do when an input first names one.
        self.left_behind: dict[str, Callable[[], None]] = {}


class Packer(Pickler):
    """Left alone, a class of the script goes along with each instance, and a function comes back as a copy."""

    def __init__(
        self, tokens: Mapping[Any, str], on_buffer: Callable[[pickle.PickleBuffer], object] | None = None
    ) -> None:
        super().__init__(on_buffer)
        self._tokens = {id(definition): (definition, token) for definition, token in tokens.items()}
        self._sentinels = Sentinels()
        self._left_behind = tokens.left_behind if isinstance(tokens, Tokens) else {}

    def reducer_override(self, obj: object) -> Any:
        if id(obj) in self._tokens:
            return _shipped_class, (self._tokens[id(obj)][1],)
        may_be_left_behind = self._left_behind and (type(obj) is FunctionType or isinstance(obj, type))
        if may_be_left_behind and (tell := self._left_behind.pop(obj.__module__, None)):
            tell()
        reduced = self._sentinels.reduce(obj)
        return super().reducer_override(obj) if reduced is NotImplemented else reduced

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

    def exception_to_pickle(self, error: BaseException) -> bytes | None:
        """Many exceptions take other arguments than they keep, or hold something that cannot be pickled."""
        state = {name: value for name, value in vars(error).items() if self._survives(value)}
        args = tuple(one if self._survives(one) else repr(one) for one in error.args)
        if isinstance(error, _GROUPS):
            args = (error.message, [self._member(one) for one in error.exceptions])
        for candidate in (error, _Rebuilt(_rebuild, type(error), args, state)):
            try:
                data = self.to_pickle(candidate)
                if candidate is not error or str(pickle.loads(data)) == str(error):
                    return data
            except Exception as cause:
                _debug_worker("cannot pickle a %s: %s", type(error).__name__, cause)
        return None

    def _member(self, error: BaseException) -> BaseException | _Rebuilt:
        """Each exception of a group gets the same care as one that is alone."""
        data = self.exception_to_pickle(error)
        return _Rebuilt(pickle.loads, data) if data else RemoteError(f"{type(error).__name__}: {error}")

    def _survives(self, value: object) -> bool:
        try:
            pickle.loads(self.to_pickle(value))
        except Exception as error:
            _debug_worker("cannot pickle the %s that an exception holds: %s", type(value).__name__, error)
            return False
        return True


def _rebuild(kind: type[BaseException], args: tuple[Any, ...], state: dict[str, Any]) -> BaseException:
    error: BaseException = _GROUPS[0].__new__(kind, *args) if issubclass(kind, _GROUPS) else kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


class _Rebuilt:
    """Is unpickled as the exception that `make` gives, without a call of its `__init__`."""

    def __init__(self, make: Callable[..., BaseException], *parts: Any) -> None:
        self._make, self._parts = make, parts

    def __reduce__(self) -> Any:
        return self._make, self._parts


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
    if described.get("cause"):
        error.__cause__ = exception_of(described["cause"])
    vars(error).update(input_index=index, burla_input_index=index, node=node)
    return error


def unpack_results(start: int, values: list[Any], return_exceptions: bool) -> list[Any]:
    """In place."""
    for at, value in enumerate(values):
        if type(value) is bytes:
            try:
                values[at] = pickle.loads(value)
            except Exception as cause:
                error = SerializationError(f"the result of input {start + at} cannot be unpickled here: {cause!r}")
                vars(error).update(input_index=start + at, burla_input_index=start + at)
                error.__cause__ = cause
                if not return_exceptions:
                    raise error from cause
                values[at] = error
        elif type(value) is dict:
            values[at] = exception_of(value["error"]) if "error" in value else json.loads(value["json"])
    return values
