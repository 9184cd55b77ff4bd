"""What a reading of the user's source finds."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .scopes import Expression, Route, Scope

#: `result` is a call whose result is kept, and `enter` that of a `with` which the map is inside.
Kind = Literal["assign", "call", "result", "enter", "decorate"]


@dataclass(frozen=True)
class Moment:
    """When a statement runs."""

    #: The user's module whose import runs it. None for the script.
    module: str | None
    #: It has run if each test gives that answer. A test that is None cannot be made.
    conditions: tuple[tuple[Expression | None, bool], ...] = ()
    #: The packages whose settings a `with` around it has put back.
    undone: frozenset[str] = frozenset()


class Imported(NamedTuple):
    module: str
    #: By which the importer would use it.
    name: str
    importer: str
    place: str


@dataclass(eq=False)
class Statement:
    """A call of, or an assignment to, something of a package's."""

    kind: Kind
    route: Route
    #: For notices. It shows no value, since that may be a secret.
    about: str
    moment: Moment
    #: Gives the arguments and the keyword arguments. None if nothing is called.
    arguments: Expression | None
    #: What a decorator was given.
    defined: Expression | None

    @staticmethod
    def of(
        kind: Kind,
        target: ast.expr,
        route: Route,
        place: str,
        moment: Moment,
        scope: Scope,
        call: ast.Call | None,
        defined: Expression | None,
    ) -> Statement:
        about = f"{ast.unparse(target)}{' = …' if kind == 'assign' else '(…)'} at {place}"
        return Statement(kind, route, about, moment, Expression(_arguments_of(call), scope) if call else None, defined)


def _arguments_of(call: ast.Call) -> ast.expr:
    names: list[ast.expr | None] = [ast.Constant(one.arg) if one.arg else None for one in call.keywords]
    options = ast.Dict(names, [one.value for one in call.keywords])
    both = ast.Tuple([ast.Tuple(call.args, ast.Load()), options], ast.Load())
    return ast.fix_missing_locations(both)
