from __future__ import annotations

import contextlib
import inspect
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

from .._aio import P, both_ways, in_thread
from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import add_lacking_members, refuse_arguments
from .._volume import Volume
from .classes import make_remote
from .definition import Definition
from .deploying import deploy, has_defaults
from .function import DefinedFunction, Function
from .image import Image
from .methods import Method, needs_parentheses, parameter
from .options import Options, checked, merged
from .placement import placement
from .pooled import PooledCallee
from .schedules import Cron, Period
from .secret import Secret

if TYPE_CHECKING:
    from typing_extensions import Unpack, dataclass_transform
else:

    def dataclass_transform(**_):
        return lambda decorator: decorator


T = TypeVar("T")
Entrypoint = TypeVar("Entrypoint", bound=Callable[..., Any])


class _FunctionDecorator:
    def __init__(self, define: Callable[[Any], Any]) -> None:
        self._define = define

    @overload
    def __call__(self, function: Method[..., Any, Any]) -> Function[..., Any, Any]: ...
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, T]]) -> Function[P, T, Coroutine[Any, Any, T]]: ...
    @overload
    def __call__(self, function: Callable[P, T]) -> Function[P, T, T]: ...
    def __call__(self, function: Any) -> Any:
        return self._define(function)


class _Run:
    def __init__(self, app: App) -> None:
        self._app = app

    @contextlib.contextmanager
    def __call__(self, *, detach: bool = False, **others: Any) -> Iterator[App]:
        refuse_arguments("App.run", others)
        was_detached = placement.is_detached
        placement.is_detached = was_detached or bool(detach)
        try:
            if not placement.is_detached:
                self._app._warm_up()
            yield self._app
        finally:
            placement.is_detached = was_detached
            for callee in self._app._pooled():
                callee.close()

    @contextlib.asynccontextmanager
    async def aio(self, **options: Any) -> AsyncIterator[App]:
        with contextlib.ExitStack() as stack:
            yield await in_thread(lambda: stack.enter_context(self(**options)))
            await in_thread(stack.close)


class App(Declared):
    """Functions and classes that can be deployed together. They can be called as soon as they are defined."""

    def __init__(
        self,
        name: str | None = None,
        *,
        image: Image | str | None = None,
        secrets: Sequence[Secret] = (),
        volumes: Mapping[Any, Volume] | None = None,
        include_source: bool = True,
        api_key: str | None = None,
        **others: Any,
    ) -> None:
        """`image`, `secrets` and `volumes` are for all its functions."""
        refuse_arguments("App", others)
        if name is not None and not isinstance(name, str):
            raise ConfigurationError(f"An app's name is a string; got {name!r}.")
        self.name = name
        shared = {"image": image, "secrets": secrets, "volumes": volumes, "include_source": include_source}
        self._options = checked("App", {**shared, "api_key": api_key})
        self.registered_functions: dict[str, Any] = {}
        self.registered_classes: dict[str, Any] = {}
        self.registered_entrypoints: dict[str, Callable[..., Any]] = {}

    def function(
        self,
        *_function: object,
        name: str | None = None,
        schedule: Cron | Period | None = None,
        **options: Unpack[Options],
    ) -> _FunctionDecorator:
        """Makes a `Function`. `schedule` applies once it is deployed."""
        needs_parentheses("app.function", _function)
        if schedule is not None and not isinstance(schedule, (Cron, Period)):
            raise ConfigurationError(f"schedule must be a Cron or a Period; got {schedule!r}.")
        own = merged(self._options, checked("App.function", options))

        def define(given: Any) -> DefinedFunction:
            raw, manner = (given.raw, given.manner) if isinstance(given, Method) else (given, {})
            if isinstance(raw, (type, Function)) or not callable(raw):
                raise ConfigurationError(f"@app.function is for a function, and @app.cls for a class; got {raw!r}.")
            definition = Definition(self.name, name or getattr(raw, "__name__", "function"), own, manner)
            definition.schedule = schedule.for_client if schedule else None
            if schedule and not has_defaults(inspect.signature(raw)):
                raise ConfigurationError(f"{definition.name} has a schedule, so all its parameters need defaults.")
            function = DefinedFunction(raw, definition)
            self._register(self.registered_functions, definition.name, function)
            return function

        return _FunctionDecorator(define)

    @dataclass_transform(kw_only_default=True, field_specifiers=(parameter,))
    def cls(self, *_class: object, **options: Unpack[Options]) -> Callable[[type[T]], type[T]]:
        """The methods with `@method()` or `@batched` then run on the mesh, in workers that keep their instance."""
        needs_parentheses("app.cls", _class)
        own = merged(self._options, checked("App.cls", options))

        def define(kind: type[T]) -> type[T]:
            if not isinstance(kind, type):
                raise ConfigurationError(f"@app.cls is for a class, and @app.function for a function; got {kind!r}.")
            make_remote(kind, Definition(self.name, kind.__name__, own, {}))
            self._register(self.registered_classes, kind.__name__, kind)
            return kind

        return define

    def local_entrypoint(self, *_function: object, name: str | None = None) -> Callable[[Entrypoint], Entrypoint]:
        """`burla-node run FILE` calls the function in the script's own process, with flags for its parameters."""
        needs_parentheses("app.local_entrypoint", _function)

        def register(function: Entrypoint) -> Entrypoint:
            self.registered_entrypoints[name or function.__name__] = function
            return function

        return register

    def include(self, other_app: App, **others: Any) -> App:
        """Takes in the functions and classes of another."""
        refuse_arguments("App.include", others)
        for subject in other_app._subjects():
            subject.__burla__.definition.app = self.name
        self.registered_functions.update(other_app.registered_functions)
        self.registered_classes.update(other_app.registered_classes)
        return self

    @property
    def run(self) -> _Run:
        """A `with` that starts `min_containers`, and at whose end the workers exit. Calls work without it too."""
        return _Run(self)

    @both_ways
    def deploy(self, /, *, name: str | None = None, **others: Any) -> App:
        """Stores its functions and classes on the mesh, in place of all that an app of that name had."""
        refuse_arguments("App.deploy", others)
        deploy(name or self.name, self._subjects(), is_whole=True)
        return self

    def _register(self, registry: dict[str, Any], name: str, subject: object) -> None:
        """In a notebook, a cell that runs again replaces its function, whose workers must not stay for good."""
        replaced = registry.get(name)
        for callee in _pooled_of(replaced) if replaced else ():
            callee.stop_keeping_warm()
        registry[name] = subject

    def _subjects(self) -> list[Any]:
        return [*self.registered_functions.values(), *self.registered_classes.values()]

    def _pooled(self) -> list[PooledCallee]:
        return [callee for subject in self._subjects() for callee in _pooled_of(subject)]

    def _warm_up(self) -> None:
        for kind in self.registered_classes.values():
            if kind.__burla__.definition.options.get("min_containers") and has_defaults(kind.__burla__.signature):
                kind.__burla__.pooled_for(kind())
        for callee in self._pooled():
            callee.warm_up()

    def __reduce__(self) -> Any:
        """A function that mentions its app must not take all the others along."""
        return App, (self.name,)

    def __repr__(self) -> str:
        return f"App({self.name!r})"


def _pooled_of(subject: Any) -> list[PooledCallee]:
    return [subject.pooled] if isinstance(subject, DefinedFunction) else list(subject.__burla__.pooled())


add_lacking_members(App)


def enable_output() -> contextlib.AbstractContextManager[None]:
    """What calls print is always shown, so this changes nothing."""
    return contextlib.nullcontext()
