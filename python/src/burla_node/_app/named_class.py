"""A class that is looked up by name."""

from __future__ import annotations

from typing import Any

from .._declared import Declared
from .._lacking import add_lacking_members, not_supported, refuse_arguments
from .callee import DeployedCallee
from .function import NamedFunction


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
