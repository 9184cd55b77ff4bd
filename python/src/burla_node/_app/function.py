from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Generator, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, Union, overload

from .._aio import BothWays, P, blocking_iterable, both_ways, each_in_thread
from .._declared import Declared
from .._errors import CarriedStop, ConfigurationError
from .._exchange import Range, each_result, in_place_of
from .._job import gather_results
from .._lacking import add_lacking_members, not_supported, refuse_arguments
from .._wrappers import found_by_name
from .call import FunctionCall
from .callee import Callee, DeployedCallee, Row, callee_in_deployment
from .definition import Definition, refuse_generator
from .options import Options, checked
from .pooled import PooledCallee

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: What a remote call gives, and what a local one does. They differ for an async function.
R = TypeVar("R", covariant=True)
L = TypeVar("L", covariant=True)

Inputs = Union[Iterable[Any], AsyncIterable[Any]]


class _Remote(Generic[P, R]):
    def __init__(self, function: Function[P, R, Any]) -> None:
        self._function = function

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = self._function._callee().call(self._function._method, (args, kwargs))
        return result

    async def aio(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = await self._function._callee().call_async(self._function._method, (args, kwargs))
        return result


def _check_iterable(items: object) -> None:
    if isinstance(items, AsyncIterable) and not isinstance(items, Iterable):
        raise ConfigurationError("An async iterable needs .aio, as in `async for result in function.map.aio(inputs)`.")
    if not isinstance(items, Iterable) and not hasattr(items, "__getitem__"):
        raise ConfigurationError(f"The inputs must be a list or another iterable; got {items!r}.")


def _rows_of(iterables: tuple[Any, ...], kwargs: Mapping[str, Any] | None, is_starred: bool) -> Iterable[Row]:
    """A list if the inputs are lists, which the caller may well refill before the map gets to them."""
    if not iterables or (is_starred and len(iterables) > 1):
        raise TypeError("starmap takes one iterable of tuples, and map an iterable for each parameter")
    for items in iterables:
        _check_iterable(items)
    named = dict(kwargs or {})
    tuples = map(tuple, iterables[0]) if is_starred else zip(*iterables)
    rows = zip(tuples, itertools.repeat(named))
    return list(rows) if all(isinstance(items, (list, tuple, set)) for items in iterables) else rows


class _Map(Generic[R]):
    """Its job starts when the first result is asked for. Leaving the loop cancels the rest, and keeps the workers."""

    def __init__(self, function: Function[Any, R, Any], is_starred: bool) -> None:
        self._function, self._is_starred = function, is_starred

    @overload
    def __call__(
        self,
        *inputs: Iterable[Any],
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: Literal[False] = False,
    ) -> Generator[R, None, None]: ...
    @overload
    def __call__(
        self,
        *inputs: Iterable[Any],
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: bool,
        wrap_returned_exceptions: Literal[False] = False,
    ) -> Generator[R | Exception, None, None]: ...
    def __call__(self, *inputs: Iterable[Any], **options: Any) -> Generator[Any, None, None]:
        return each_result(self._ranges(inputs, **options))

    @overload
    def aio(
        self,
        *inputs: Inputs,
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: Literal[False] = False,
    ) -> AsyncGenerator[R, None]: ...
    @overload
    def aio(
        self,
        *inputs: Inputs,
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: bool,
        wrap_returned_exceptions: Literal[False] = False,
    ) -> AsyncGenerator[R | Exception, None]: ...
    async def aio(self, *inputs: Inputs, **options: Any) -> AsyncGenerator[Any, None]:
        import asyncio

        loop = asyncio.get_running_loop()
        ranges = each_in_thread(self._ranges(tuple(blocking_iterable(one, loop) for one in inputs), **options))
        try:
            async for _, values in ranges:
                for value in values:
                    yield value
        except CarriedStop as carried:
            raise in_place_of(carried.stop) from carried.stop
        finally:
            await ranges.aclose()

    def _ranges(
        self,
        inputs: tuple[Any, ...],
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: bool = False,
        **others: Any,
    ) -> Generator[Range, None, None]:
        refuse_arguments("starmap" if self._is_starred else "map", others)
        rows = _rows_of(inputs, kwargs, self._is_starred)
        return self._function._callee().map(self._function._method, rows, bool(order_outputs), bool(return_exceptions))


class Function(Declared, Generic[P, R, L]):
    """A function, or a method of an instance, whose calls run on the mesh. Its workers outlast its calls."""

    #: Given for a method.
    _method: str | None = None

    def _callee(self) -> Callee:
        raise NotImplementedError

    @staticmethod
    def from_name(app_name: str, name: str, *, api_key: str | None = None, **others: Any) -> Function[..., Any, Any]:
        """A function that has been deployed. It is looked up at the first call."""
        refuse_arguments("Function.from_name", others)
        name, _, method = name.partition(".")
        return NamedFunction(DeployedCallee(f"{app_name}.{name}", api_key=api_key), method or None)

    @property
    def remote(self) -> _Remote[P, R]:
        """One call, whose result it returns."""
        return _Remote(self)

    def local(self, /, *args: P.args, **kwargs: P.kwargs) -> L:
        """Calls it in this process."""
        raise ConfigurationError("a function that is looked up by name has no code here, so it has no local().")

    @property
    def map(self) -> _Map[R]:
        """One call for each input, with an iterable for each parameter."""
        return _Map(self, is_starred=False)

    @property
    def starmap(self) -> _Map[R]:
        """One call for each tuple of arguments."""
        return _Map(self, is_starred=True)

    @both_ways
    def for_each(
        self, *inputs: Inputs, kwargs: Mapping[str, Any] | None = None, ignore_exceptions: bool = False
    ) -> None:
        """As `map`, but it waits for all calls and keeps no results."""
        ranges = self.map._ranges(inputs, kwargs, order_outputs=False, return_exceptions=ignore_exceptions)
        gather_results((0, []) for _ in ranges)

    @property
    def spawn(self) -> BothWays[P, FunctionCall[R]]:
        """One call that outlives this script. It returns once the job is on the disks of two nodes."""
        return BothWays(self._spawn)

    def _spawn(self, /, *args: P.args, **kwargs: P.kwargs) -> FunctionCall[R]:
        return self._callee().spawn(self._method, single=(args, kwargs))

    @both_ways
    def spawn_map(self, *inputs: Inputs, kwargs: Mapping[str, Any] | None = None) -> FunctionCall[list[R]]:
        """The same for one call for each input."""
        return self._callee().spawn(self._method, rows=_rows_of(inputs, kwargs, is_starred=False))

    @both_ways
    def update_autoscaler(
        self,
        *,
        min_containers: int | None = None,
        max_containers: int | None = None,
        buffer_containers: int | None = None,
        scaledown_window: float | None = None,
    ) -> None:
        """Changes the given settings and keeps the others. It does not wait for workers to start or exit."""
        counts = {
            "min_containers": min_containers,
            "max_containers": max_containers,
            "buffer_containers": buffer_containers,
        }
        self._callee().scale({**counts, "scaledown_window": scaledown_window})

    def with_options(self, **options: Unpack[Options]) -> Function[P, R, L]:
        """The same function with other options, and so with workers of its own."""
        raise not_supported(
            "with_options of a method or a deployment", "Use it on the class, or deploy a second function."
        )

    if not TYPE_CHECKING:

        def __call__(self, *args, **kwargs):
            raise TypeError("Call it with .remote(...) on the mesh, or with .local(...) in this process.")


add_lacking_members(Function)


class NamedFunction(Function[Any, Any, Any]):
    def __init__(self, callee: DeployedCallee, method: str | None) -> None:
        self._deployed, self._method = callee, method

    def _callee(self) -> Callee:
        return self._deployed


class FunctionSpec:
    """What a worker needs of a function, as `Served` asks for it."""

    def __init__(self, raw: Callable[..., Any], definition: Definition) -> None:
        self.raw, self.definition = raw, definition

    def raw_of(self, method: str | None) -> Callable[..., Any]:
        return self.raw


class DefinedFunction(Function[Any, Any, Any]):
    def __init__(self, raw: Callable[..., Any], definition: Definition) -> None:
        for name in functools.WRAPPER_ASSIGNMENTS:
            with contextlib.suppress(AttributeError):
                setattr(self, name, getattr(raw, name))
        self.__burla__ = FunctionSpec(raw, definition)
        self.name = definition.name

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """For `inspect.signature` and `help`."""
        return self.__burla__.raw

    def local(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__burla__.raw(*args, **kwargs)

    def with_options(self, **options: Unpack[Options]) -> Function[Any, Any, Any]:
        make = functools.partial(DefinedFunction, self.__burla__.raw)
        variant: DefinedFunction = self.__burla__.definition.variant(checked("with_options", options), make)
        return variant

    @property
    def pooled(self) -> PooledCallee:
        # Of two threads that come at once, the first one's stands.
        pooled: PooledCallee = vars(self).get("_pooled") or vars(self).setdefault(
            "_pooled", PooledCallee(self, self.__burla__.definition)
        )
        return pooled

    def _callee(self) -> Callee:
        definition = self.__burla__.definition
        refuse_generator(self.__burla__.raw, definition.name)
        return callee_in_deployment(definition, None) or self.pooled

    def __reduce__(self) -> Any:
        """A worker's import of the user's module makes it again. One of the script's goes by value."""
        if self.__module__ != "__main__" and found_by_name(self) is self:
            return vars(self)["__qualname__"]
        return object.__new__, (DefinedFunction,), {name: one for name, one in vars(self).items() if name != "_pooled"}

    def __repr__(self) -> str:
        return f"Function({self.__burla__.definition.name})"
