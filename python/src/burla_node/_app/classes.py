"""What `@app.cls` makes of a class. It stays the user's own, and an instance is set up only where it runs."""

from __future__ import annotations

import copy
import functools
import hashlib
import inspect
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .._aio import BothWays
from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import OF_CLASSES, Lacking
from .._own.slots import SCALARS
from .callee import Callee, callee_in_deployment
from .definition import Definition, Parameters
from .methods import REQUIRED, BoundMethod, Method, Parameter
from .options import checked
from .pooled import PooledCallee

_lock = threading.Lock()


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
        self.fields = {name: one for name, one in members.items() if isinstance(one, Parameter)}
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
    defaults = {name: one.default for name, one in spec.fields.items() if one.default is not REQUIRED}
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
        return BoundMethod(owner, instance, "").update_autoscaler


def make_remote(kind: Any, definition: Definition) -> Any:
    if "__slots__" in vars(kind):
        raise ConfigurationError(f"{kind.__name__} has __slots__, so an instance cannot keep its parameters.")
    kind.__burla__ = ClassSpec(kind, definition)
    kind.__init__, kind.__reduce__ = _construct, _reduce
    lacking = {name: Lacking(f"Cls.{name}", nearest) for name, nearest in OF_CLASSES.items()}
    added = {"with_options": classmethod(_with_options), "update_autoscaler": _Autoscaler(), **lacking}
    for name, member in added.items():
        if name not in _members_of(kind):
            setattr(kind, name, member)
    return kind
