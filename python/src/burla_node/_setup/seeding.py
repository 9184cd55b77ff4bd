"""Finds where the script has seeded a global generator. A worker says so only if a call draws from it."""

from __future__ import annotations

import ast
from types import ModuleType

from .._debug import debug_for
from .names import names_seeding
from .reading import Reading
from .repeating import has_run
from .scopes import Unknown, Values
from .sources import Definition
from .statement import Statement
from .step import GLOBAL_GENERATORS, follow

_debug = debug_for("client")


def _is_seeding_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and names_seeding(getattr(node.func, "attr", getattr(node.func, "id", None)))


def _calls_may_seed(reading: Reading) -> bool:
    """Then their draws are the same as in a local loop. A function such as `set_seed` counts where it is called."""
    nodes = [node for sources in reading.sources.values() for source in sources for node in source.nodes]
    functions = [node for node in nodes if isinstance(node, (*Definition, ast.Lambda)) and node not in reading.running]
    others = [function for function in functions if not names_seeding(getattr(function, "name", None))]
    return any(_is_seeding_call(node) for function in others for node in ast.walk(function))


def seeding_statements(reading: Reading) -> list[Statement]:
    calls = [one for one in reading.found if isinstance(one, Statement) and one.kind == "call"]
    seeding = [call for call in calls if names_seeding(call.route[-1])]
    return [] if not seeding or _calls_may_seed(reading) else seeding


def _seeds_global_generator(statement: Statement, values: Values) -> bool:
    try:
        if not isinstance(follow(values.path(statement.route[:-1]), may_import=False), ModuleType):
            return False
    except (Unknown, AttributeError, LookupError) as error:
        _debug("%s has seeded nothing: %s", statement.about, error)
        return False
    try:
        arguments, options = values.of(statement.arguments) if statement.arguments else ((), {})
    except Unknown:
        return True
    return any(seed is not None for seed in (*arguments, *options.values()))


def seeded_generators(statements: list[Statement], values: Values) -> dict[str, str]:
    """By the module of a global generator, the statement that has seeded it."""
    seeded = {}
    for statement in statements:
        if has_run(statement, values) is not False and _seeds_global_generator(statement, values):
            of_package = [name for name in GLOBAL_GENERATORS if name.partition(".")[0] == statement.route[0]]
            # A function of another package, such as `seed_everything`, is there to seed them all.
            seeded.update(dict.fromkeys(of_package or GLOBAL_GENERATORS, statement.about))
    return seeded
