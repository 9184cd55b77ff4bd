"""What the names in the user's statements mean, and their values. None of the user's functions is called for that."""

from __future__ import annotations

import ast
import builtins
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import CodeType, FrameType, ModuleType
from typing import Any

from .origins import namespace_named
from .step import Path, follow

#: These only compute, and do not use up what they are given.
_PURE = {"int", "float", "str", "bool", "dict", "len", "min", "max", "abs", "round", "range", "hasattr", "isinstance"}
_IMPURE = (ast.Await, ast.Yield, ast.YieldFrom, ast.NamedExpr, ast.Lambda, ast.comprehension)


class Unknown(Exception):
    """A value cannot be had without running the user's code again."""


@dataclass(eq=False)
class Scope:
    """Of a module, or of one call of a function."""

    namespace: dict[str, Any]
    #: That of the module, for a function.
    parent: Scope | None = None
    #: For a call that is under way, its place among the user's frames.
    frame: int | None = None
    #: The latest of each name, as far as the statements have been read.
    bindings: dict[str, Binding] = field(default_factory=dict)
    #: The modules of `from … import *`.
    starred: list[str] = field(default_factory=list)

    @property
    def module(self) -> str:
        return str(self.namespace.get("__name__"))

    def find(self, name: str) -> Binding | None:
        if name in self.bindings:
            return self.bindings[name]
        if self.parent:
            return self.parent.find(name)
        value = self.namespace.get(name, self)
        for module in reversed(self.starred):
            if namespace_named(module).get(name) is value:
                return Binding(self, path=(*module.split("."), name))
        return Binding(self, path=tuple(value.__name__.split("."))) if type(value) is ModuleType else None


@dataclass(eq=False)
class Binding:
    """One statement's giving of a value to a name."""

    scope: Scope
    #: If it is an import.
    path: Path | None = None
    #: If it is a plain assignment that has surely run, or an argument.
    expression: Expression | None = None
    #: If it is a `def`, that and the name of its file.
    function: tuple[ast.FunctionDef, str] | None = None


class Expression:
    """With the meaning that its names had when it ran."""

    def __init__(self, node: ast.expr, scope: Scope) -> None:
        self.node, self.scope = node, scope
        self.nodes = list(ast.walk(node))
        self.bindings = {one.id: scope.find(one.id) for one in self.nodes if isinstance(one, ast.Name)}
        self._code: CodeType | None = None

    @property
    def code(self) -> CodeType:
        self._code = self._code or compile(ast.Expression(self.node), "<set-up>", "eval")
        return self._code


#: A path whose keys are still to be worked out.
Route = tuple[Any, ...]


def route_of(node: ast.expr, scope: Scope) -> Route | None:
    """For a chain of attributes and items that starts at something imported."""
    if isinstance(node, ast.Name):
        binding = scope.find(node.id)
        return binding.path if binding else None
    if not isinstance(node, (ast.Attribute, ast.Subscript)):
        return None
    start = route_of(node.value, scope)
    if start is None:
        return None
    if isinstance(node, ast.Subscript):
        return (*start, Expression(node.slice, scope))
    return (*start, node.attr)


def from_last_module(route: Route) -> Route:
    """`common.np.seterr` is numpy's, and not of the user's module `common`. The last part stays as it is."""
    module, start = route[0], 1
    for at, part in enumerate(route[1:-1], 2):
        inner = namespace_named(module).get(part) if isinstance(part, str) else None
        if not isinstance(inner, ModuleType) or sys.modules.get(inner.__name__) is not inner:
            break
        module, start = inner.__name__, at
    return (*module.split("."), *route[start:])


class Values:
    """Works expressions out from the variables as they are now."""

    def __init__(self, frames: Sequence[FrameType]) -> None:
        self._frames = frames

    def of(self, expression: Expression) -> Any:
        if not all(_is_pure(node, expression) for node in expression.nodes):
            raise Unknown
        names = {name: self._of_name(name, binding, expression.scope) for name, binding in expression.bindings.items()}
        try:
            return eval(expression.code, names)
        except Exception as error:
            raise Unknown from error

    def path(self, route: Route) -> Path:
        return tuple((self.of(part),) if isinstance(part, Expression) else part for part in route)

    def _variables(self, scope: Scope) -> Any:
        """Those of a call that has returned are gone."""
        if scope.parent is None:
            return scope.namespace
        return {} if scope.frame is None else self._frames[scope.frame].f_locals

    def _of_name(self, name: str, binding: Binding | None, scope: Scope) -> Any:
        if binding is None:
            for variables in (self._variables(scope), scope.namespace, vars(builtins)):
                if name in variables:
                    return variables[name]
            raise Unknown
        is_latest = binding.scope.bindings.get(name, binding) is binding
        if is_latest and name in (variables := self._variables(binding.scope)):
            return variables[name]
        if binding.expression:
            return self.of(binding.expression)
        if binding.path is None:
            raise Unknown
        try:
            return follow(binding.path, may_import=False)
        except (AttributeError, LookupError) as error:
            raise Unknown from error


def _is_pure(node: ast.AST, expression: Expression) -> bool:
    if not isinstance(node, ast.Call):
        return not isinstance(node, _IMPURE)
    return isinstance(node.func, ast.Name) and node.func.id in _PURE and expression.bindings[node.func.id] is None
