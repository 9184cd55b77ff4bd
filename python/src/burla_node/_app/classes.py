"""`@app.cls` and the decorators of its methods. An instance is set up only where it runs."""

from __future__ import annotations

import copy
import functools
import hashlib
import inspect
import pickle
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from .._aio import BothWays, P
from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import add_lacking_members, not_supported, refuse_arguments
from .._own.slots import SCALARS
from .callee import Callee, DeployedCallee, PooledCallee, callee_in_deployment
from .definition import Definition, Parameters, refuse_generator
from .function import Function, L, NamedFunction, R
from .options import checked

if TYPE_CHECKING:
    from typing_extensions import Concatenate

T = TypeVar("T")
Hook = TypeVar("Hook", bound=Callable[[Any], Any])

_REQUIRED: Any = inspect.Parameter.empty
_lock = threading.Lock()


class _Parameter(Declared):
    def __init__(self, default: object, is_given: bool) -> None:
        self.default, self.is_given = default, is_given


def parameter(*, default: Any = _REQUIRED, init: bool = True) -> Any:
    """A field of a class that its constructor takes by name. Each set of values has workers of its own."""
    return _Parameter(default, init)


def _hook(kind: str) -> Callable[[Hook], Hook]:
    def mark(function: Hook) -> Hook:
        vars(function)["__burla_hook__"] = kind
        return function

    return mark


def _needs_parentheses(name: str, given: tuple[object, ...]) -> None:
    if given:
        raise ConfigurationError(f"Write @{name}(), with the parentheses.")


def enter(*_function: object, **others: Any) -> Callable[[Hook], Hook]:
    """The method runs once in each worker, before its first call. `timeout` does not apply to it."""
    _needs_parentheses("enter", _function)
    refuse_arguments("enter", others)
    return _hook("enter")


def exit(*_function: object) -> Callable[[Hook], Hook]:
    """The method runs when a worker is scaled down, or its script ends. It has 10 s, and does not run after a crash."""
    _needs_parentheses("exit", _function)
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
        return _BoundMethod(owner, instance, self.name)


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
    _needs_parentheses("method", _function)
    refuse_arguments("method", others)
    return _MethodDecorator()


def batched(*, max_batch_size: int, wait_ms: float) -> Callable[[Callable[..., Any]], Method[..., Any, Any]]:
    """Callers pass and get single values. The function takes a list for each parameter, and returns a list."""
    if isinstance(max_batch_size, bool) or not isinstance(max_batch_size, int) or max_batch_size < 1:
        raise ConfigurationError(f"max_batch_size must be a whole number, at least 1; got {max_batch_size!r}.")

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
    is_count = all(type(one) is int and one >= 1 for one in (max_inputs, target_inputs or 1))
    if not is_count or (target_inputs or 1) > max_inputs:
        raise ConfigurationError(
            "max_inputs must be a whole number, at least 1, and target_inputs must not be above it."
        )
    manner = {"concurrency": {"maxInputs": max_inputs, "targetInputs": target_inputs}}

    def decorate(subject: Any) -> Any:
        if not isinstance(subject, type):
            return Method(subject, manner)
        if "__burla__" in vars(subject):
            raise ConfigurationError("Put @app.cls above @concurrent, and not below it.")
        subject.__burla_manner__ = manner  # type: ignore[attr-defined]
        return subject

    return decorate


def _members_of(kind: type) -> dict[str, Any]:
    """Those of its base classes first."""
    return {name: member for base in reversed(kind.__mro__[:-1]) for name, member in vars(base).items()}


def _manner_of(kind: type, methods: dict[str, Method[Any, Any, Any]]) -> dict[str, Any]:
    if any("concurrency" in one.manner for one in methods.values()):
        raise ConfigurationError(
            f"The methods of {kind.__name__} share their workers, so put @concurrent on the class."
        )
    batches = [one.manner.get("batch") for one in methods.values()]
    if any(batch != batches[0] for batch in batches):
        raise ConfigurationError(f"If a method of {kind.__name__} is batched, all must be, and in the same way.")
    return {**getattr(kind, "__burla_manner__", {}), "batch": batches[0] if batches else None}


class ClassSpec:
    """What `@app.cls` keeps in a class, under `__burla__`."""

    def __init__(self, kind: type, definition: Definition) -> None:
        members = _members_of(kind)
        self.definition = definition
        self.methods = {name: one for name, one in members.items() if isinstance(one, Method)}
        self.fields = {name: one for name, one in members.items() if isinstance(one, _Parameter)}
        # mypy knows of a class's parameters only if it is a dataclass too.
        is_only_for_types = bool(self.fields) and self.fields.keys() == members.get("__dataclass_fields__", {}).keys()
        own_init = None if is_only_for_types else members.get("__init__")
        #: The user's own constructor, which runs only where the instance is entered.
        self.init: Any = getattr(kind, "__burla__").init if own_init is _construct else own_init  # noqa: B009
        if self.init and self.fields:
            raise ConfigurationError(
                f"{kind.__name__} has both __init__ and parameter(). Do that work in a method with @enter()."
            )
        definition.manner = _manner_of(kind, self.methods)
        self._pooled: dict[str, PooledCallee] = {}

    @property
    def takes_parameters(self) -> bool:
        return bool(self.init or self.fields)

    @property
    def signature(self) -> inspect.Signature:
        """Of the constructor, without `self`."""
        if self.init:
            return inspect.signature(functools.partial(self.init, None))
        by_name = inspect.Parameter.KEYWORD_ONLY
        given = {name: one for name, one in self.fields.items() if one.is_given}
        return inspect.Signature([inspect.Parameter(name, by_name, default=one.default) for name, one in given.items()])

    def raw_of(self, method: str | None) -> Callable[..., Any]:
        return self.methods[method or ""].raw

    def key_of(self, instance: object) -> str:
        """The same for instances with equal parameters."""
        args, kwargs = _parameters_of(instance)
        values = [*args, *kwargs.values()]
        parts = [repr(one) if type(one) in SCALARS else hashlib.sha256(pickle.dumps(one)).hexdigest() for one in values]
        return repr((parts, list(kwargs)))

    def hooks(self, instance: object, kind: str) -> list[Callable[[], Any]]:
        members = _members_of(type(instance)).values()
        marked = [one for one in members if inspect.isfunction(one) and vars(one).get("__burla_hook__") == kind]
        return [one.__get__(instance) for one in marked]

    def entering(self, instance: object) -> Iterator[Callable[[], Any]]:
        """The steps that set an instance up, if that is still to do."""
        if vars(instance).get("_burla_is_entered"):
            return
        # Already now, since a step may call a method through `local`.
        vars(instance)["_burla_is_entered"] = True
        try:
            args, kwargs = _parameters_of(instance)
            yield from [functools.partial(self.init, instance, *args, **kwargs)] if self.init else []
            yield from self.hooks(instance, "enter")
        except GeneratorExit:
            vars(instance)["_burla_is_entered"] = False
            raise

    def callee_of(self, instance: Any) -> Callee:
        return callee_in_deployment(self.definition, _parameters_of(instance)) or self.pooled_for(instance)

    def pooled_for(self, instance: Any) -> PooledCallee:
        if "_burla_key" not in vars(instance):
            vars(instance)["_burla_key"] = self.key_of(instance)
        key = vars(instance)["_burla_key"]
        with _lock:
            if key not in self._pooled:
                self._pooled[key] = PooledCallee(type(instance), self.definition, _parameters_of(instance))
            return self._pooled[key]

    def pooled(self) -> list[PooledCallee]:
        return list(self._pooled.values())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pooled": {}}


def _parameters_of(instance: object) -> Parameters:
    parameters: Parameters = vars(instance)["_burla_parameters"]
    return parameters


def _construct(self: Any, /, *args: Any, **kwargs: Any) -> None:
    spec: ClassSpec = type(self).__burla__
    try:
        bound = spec.signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{type(self).__name__}(): {error}. It takes {spec.signature}") from None
    bound.apply_defaults()
    # A copy, so that changing an argument later changes no pool.
    vars(self)["_burla_parameters"] = copy.deepcopy((bound.args, bound.kwargs))
    defaults = {name: one.default for name, one in spec.fields.items() if one.default is not _REQUIRED}
    vars(self).update({**defaults, **bound.kwargs} if spec.fields else {})


def _instance_of(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    return kind(*args, **kwargs)


def _reduce(self: object) -> Any:
    """An instance travels as its parameters, and not with the model that it has loaded."""
    return _instance_of, (type(self), *_parameters_of(self))


def _with_options(kind: Any, /, **options: Any) -> Any:
    """The same class with other options, and so with workers of its own."""
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}

    def make(definition: Definition) -> Any:
        return make_remote(type(kind)(kind.__name__, (kind,), names), definition)

    return kind.__burla__.definition.variant(checked("with_options", options), make)


class _Autoscaler(Declared):
    def __get__(self, instance: object, owner: type) -> BothWays[..., None]:
        return _BoundMethod(owner, instance, "").update_autoscaler


def make_remote(kind: Any, definition: Definition) -> Any:
    if "__slots__" in vars(kind):
        raise ConfigurationError(f"{kind.__name__} has __slots__, so an instance cannot keep its parameters.")
    kind.__burla__ = ClassSpec(kind, definition)
    kind.__init__, kind.__reduce__ = _construct, _reduce
    for name, member in {"with_options": classmethod(_with_options), "update_autoscaler": _Autoscaler()}.items():
        if name not in _members_of(kind):
            setattr(kind, name, member)
    return kind


class _BoundMethod(Function[Any, Any, Any]):
    def __init__(self, kind: Any, instance: object, name: str) -> None:
        """With no `instance`, it is of one with the default parameters."""
        self._kind, self._given, self._method = kind, instance, name

    @property
    def _instance(self) -> Any:
        return self._kind() if self._given is None else self._given

    def _callee(self) -> Callee:
        spec: ClassSpec = self._kind.__burla__
        if self._method:
            refuse_generator(spec.raw_of(self._method), f"{spec.definition.name}.{self._method}")
        return spec.callee_of(self._instance)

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


class _NamedInstance:
    def __init__(self, callee: DeployedCallee) -> None:
        self._callee = callee

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        function = NamedFunction(self._callee, name)
        return function.update_autoscaler if name == "update_autoscaler" else function


class Cls(Declared):
    """A class that has been deployed. Call it with its parameters to get an instance."""

    def __init__(self, name: str, api_key: str | None = None) -> None:
        self._name, self._api_key = name, api_key

    @staticmethod
    def from_name(app_name: str, name: str, *, api_key: str | None = None, **others: Any) -> Cls:
        """It is looked up at the first call."""
        refuse_arguments("Cls.from_name", others)
        return Cls(f"{app_name}.{name}", api_key)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _NamedInstance(DeployedCallee(self._name, (args, kwargs), self._api_key))

    def with_options(self, **options: Any) -> Cls:
        raise not_supported("with_options of a deployment", "Deploy a second class.")

    def __reduce__(self) -> Any:
        # The key stays with the script.
        return Cls, (self._name,)


add_lacking_members(Cls)
