"""What a pool's workers have in place of a plain function. Stored code names these, so they keep their names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

#: Takes what the user's code has returned, and if that is a coroutine, runs it to its end.
Finish = Callable[[Any], Any]


class Arguments:
    """An input that has more to it than a tuple can say."""

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any], parameters: Any = None) -> None:
        self.args, self.kwargs = args, kwargs
        #: For a deployed class: the arguments of the instance that is meant.
        self.parameters = parameters

    def __reduce__(self) -> Any:
        return Arguments, (self.args, self.kwargs, self.parameters)


def input_for(args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    """One argument travels bare, which for a number or a short string is quicker."""
    if kwargs:
        return Arguments(args, kwargs)
    return args[0] if len(args) == 1 and not isinstance(args[0], tuple) else args


def arguments_of(value: object) -> Arguments:
    if type(value) is Arguments:
        return value
    return Arguments(value if isinstance(value, tuple) else (value,), {})


class Service:
    #: Python's callers of a deployment always send `Arguments`. Any other input is from HTTP, JavaScript or a schedule.
    is_deployed = False
    #: Nobody reads the result of a tick, so it need not be JSON.
    is_scheduled = False
    #: Its callers have another version of Python, which cannot load this one's code.
    is_for_other_python = False

    def enter(self, finish: Finish) -> None:
        """Once in each worker, before its first call."""

    def exit(self, finish: Finish) -> None:
        """When an idle worker ends."""

    def function_for(self, method: str | None, parameters: Any) -> Callable[..., Any]:
        raise NotImplementedError

    def is_async(self, method: str | None) -> bool:
        return False
