"""The decorators of a class's members, and of functions that take several calls at once."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from .._aio import P
from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import refuse_arguments
from .._options import count_of, count_or_none
from .callee import Callee
from .definition import refuse_generator
from .function import Function, L, R

if TYPE_CHECKING:
    from typing_extensions import Concatenate

T = TypeVar("T")
Hook = TypeVar("Hook", bound=Callable[[Any], Any])

REQUIRED: Any = inspect.Parameter.empty


class Parameter(Declared):
    def __init__(self, default: object, is_given: bool) -> None:
        self.default, self.is_given = default, is_given


def parameter(*, default: Any = REQUIRED, init: bool = True) -> Any:
    """A field of a class that its constructor takes by name. Each set of values has workers of its own."""
    return Parameter(default, init)


def _hook(kind: str) -> Callable[[Hook], Hook]:
    def mark(function: Hook) -> Hook:
        vars(function)["__burla_hook__"] = kind
        return function

    return mark


def needs_parentheses(name: str, given: tuple[object, ...]) -> None:
    if given:
        raise ConfigurationError(f"Write @{name}(), with the parentheses.")


def enter(*_function: object, **others: Any) -> Callable[[Hook], Hook]:
    """The method runs once in each worker, before its first call. `timeout` does not apply to it."""
    needs_parentheses("enter", _function)
    refuse_arguments("enter", others)
    return _hook("enter")


def exit(*_function: object) -> Callable[[Hook], Hook]:
    """The method runs when a worker is scaled down, or its script ends. It has 10 s, and does not run after a crash."""
    needs_parentheses("exit", _function)
    return _hook("exit")


class Method(Declared, Generic[P, R, L]):
    """A function with what decorators have said of it. In a class, it gives each instance a `Function`."""

    def __init__(self, raw: Any, manner: dict[str, Any]) -> None:
        if isinstance(raw, Function):
            raise ConfigurationError("Put @app.function above this decorator, and not below it.")
        self.raw: Callable[..., Any] = raw.raw if isinstance(raw, Method) else raw
        self.manner: dict[str, Any] = {**raw.manner, **manner} if isinstance(raw, Method) else manner
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type) -> Function[P, R, L]:
        if not hasattr(owner, "__burla__"):
            raise AttributeError(f"{self.name} can be called once {owner.__name__} is decorated with @app.cls()")
        return BoundMethod(owner, instance, self.name)


class _MethodDecorator:
    @overload
    def __call__(
        self, function: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]
    ) -> Method[P, T, Coroutine[Any, Any, T]]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[Any, P], T]) -> Method[P, T, T]: ...
    def __call__(self, function: Any) -> Any:
        return Method(function, {})


def method(*_function: object, **others: Any) -> _MethodDecorator:
    """The method can be called on the mesh, as in `Model().run.remote(text)`."""
    needs_parentheses("method", _function)
    refuse_arguments("method", others)
    return _MethodDecorator()


def batched(*, max_batch_size: int, wait_ms: float) -> Callable[[Callable[..., Any]], Method[..., Any, Any]]:
    """Callers pass and get single values. The function takes a list for each parameter, and returns a list."""
    max_batch_size = count_of("max_batch_size", max_batch_size, 1)

    def decorate(function: Callable[..., Any]) -> Method[..., Any, Any]:
        marked: Method[..., Any, Any] = Method(function, {"batch": {"maxBatchSize": max_batch_size, "waitMs": wait_ms}})
        kinds = {one.kind for one in inspect.signature(marked.raw).parameters.values()}
        if kinds & {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD}:
            raise ConfigurationError(
                "A batched function takes a list for each parameter, so it cannot have *args or **kwargs."
            )
        return marked

    return decorate


def concurrent(*, max_inputs: int, target_inputs: int | None = None) -> Callable[[T], T]:
    """Each worker runs that many calls at once: blocking ones on threads, and async ones as tasks of one loop."""
    max_inputs = count_of("max_inputs", max_inputs, 1)
    target_inputs = count_or_none("target_inputs", target_inputs, 1)
    if (target_inputs or 1) > max_inputs:
        raise ConfigurationError("target_inputs must not be above max_inputs.")
    manner = {"concurrency": {"maxInputs": max_inputs, "targetInputs": target_inputs}}

    def decorate(subject: Any) -> Any:
        if not isinstance(subject, type):
            return Method(subject, manner)
        if "__burla__" in vars(subject):
            raise ConfigurationError("Put @app.cls above @concurrent, and not below it.")
        subject.__burla_manner__ = manner  # type: ignore[attr-defined]
        return subject

    return decorate


class BoundMethod(Function[Any, Any, Any]):
    def __init__(self, kind: Any, instance: object, name: str) -> None:
        """With no `instance`, it is of one with the default parameters."""
        self._kind, self._given, self._method = kind, instance, name

    @property
    def _instance(self) -> Any:
        return self._kind() if self._given is None else self._given

    def _callee(self) -> Callee:
        spec = self._kind.__burla__
        if self._method:
            refuse_generator(spec.raw_of(self._method), f"{spec.definition.name}.{self._method}")
        callee: Callee = spec.callee_of(self._instance)
        return callee

    def local(self, /, *args: Any, **kwargs: Any) -> Any:
        spec, instance = self._kind.__burla__, self._instance
        raw = spec.raw_of(self._method)
        if inspect.iscoroutinefunction(raw):
            return self._local_async(instance, functools.partial(raw, instance, *args, **kwargs))
        for step in spec.entering(instance):
            if inspect.iscoroutine(outcome := step()):
                import asyncio

                asyncio.run(outcome)
        return raw(instance, *args, **kwargs)

    async def _local_async(self, instance: object, call: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        for step in self._kind.__burla__.entering(instance):
            if inspect.iscoroutine(outcome := step()):
                await outcome
        return await call()
