"""Turns a statement of the user's into a step that repeats it, or that says why it cannot."""

from __future__ import annotations

from collections.abc import Mapping, MutableMapping, MutableSequence
from typing import Any

from .._debug import debug_for
from .hosts import hosts_of_setter
from .names import CHANGING, names_package, names_seeding
from .origins import origin_of
from .patches import as_patch
from .scopes import Unknown, Values
from .state import COVERED
from .statement import Statement
from .step import Action, Path, Step, ToPickle, decorate, follow

_debug = debug_for("client")

#: What is set in these belongs to one process, or to the tool that runs the script.
_OF_THE_PROCESS = {
    *("os", "posix", "sys", "signal", "resource", "atexit", "faulthandler", "pdb", "tempfile", "threading"),
    *("asyncio", "multiprocessing", "burla_node", "IPython", "pytest"),
}
#: A step goes with each map, whether or not its workers will need it.
_MAX_BYTES = 2**20


class _Unrepeatable(Exception):
    """Its message says why."""


def has_run(statement: Statement, values: Values) -> bool | None:
    """None if there is no telling."""
    is_sure = True
    for test, answer in statement.moment.conditions:
        try:
            if test is None:
                is_sure = False
            elif bool(values.of(test)) != answer:
                return False
        except (Unknown, ValueError, TypeError) as error:
            _debug("cannot tell whether %s has run: %s", statement.about, error)
            is_sure = False
    return True if is_sure else None


def is_set_up(statement: Statement) -> bool:
    top, name = statement.route[0], statement.route[-1]
    is_seeding = statement.kind != "assign" and names_seeding(name)
    # Those have a description of their own.
    is_logging = (
        top == "logging" and statement.kind != "assign" and name not in ("setLoggerClass", "setLogRecordFactory")
    )
    return not (top in _OF_THE_PROCESS or (top, name) in COVERED or is_seeding or is_logging)


def _module_of(path: Path) -> str:
    names = [str(part) for part in path[:-1]]
    return next(name for count in range(len(names), 0, -1) if origin_of(name := ".".join(names[:count])))


class Repeater:
    def __init__(self, values: Values, to_pickle: ToPickle) -> None:
        self._values, self._to_pickle = values, to_pickle

    def step_for(self, statement: Statement) -> Step | None:
        """None if it turns out to have set nothing."""
        ran = has_run(statement, self._values)
        if ran is False:
            return None
        own = statement.moment.module
        step = Step(about=statement.about, hosts=[statement.route[0]])
        if own:
            step["unless"] = own
        try:
            self._fill(step, statement, is_sure=bool(ran))
        except _Unrepeatable as problem:
            step.update({"action": "import", "module": own} if own else {"action": "tell", "problem": str(problem)})
        except Exception as error:
            # What it names is not there, so it has failed or has not run.
            _debug("%s has set nothing: %s", statement.about, error)
        return step if "action" in step else None

    def _fill(self, step: Step, statement: Statement, is_sure: bool) -> None:
        try:
            path = self._values.path(statement.route)
        except Unknown:
            raise _Unrepeatable("what it has set is not known") from None
        owner, target = follow(path[:-1], may_import=False), follow(path, may_import=False)
        top, name = str(path[0]), path[-1]
        if statement.kind == "assign":
            step["hosts"] += sorted(hosts_of_setter(owner, top))
            if statement.moment.module and callable(target):
                raise _Unrepeatable("it is the work of a module")
            # The value that is there now is right, whatever it was made from and whether or not the statement ran.
            return self._pack(step, "assign", path, (as_patch(target, path),), {})
        is_data = isinstance(owner, (MutableMapping, MutableSequence))
        makes_object = isinstance(target, type) and statement.kind == "result"
        if makes_object or (name in CHANGING and not is_data and "config" not in path):
            return None
        step["hosts"] += sorted(hosts_of_setter(owner if is_data else target, top))
        step["hosts"] += [str(name)] if names_package(name) else []
        arguments, options = self._arguments(statement, owner, is_sure)
        # It sends a package's work to the mesh, as joblib's back end does, and a worker is there already.
        if any(type(one) is str and one == "burla-node" for one in (*arguments, *options.values())):
            return None
        if statement.defined:
            parts = (path, arguments, options, self._value_of(statement.defined), statement.arguments is not None)
            path, arguments, options = (*decorate.__module__.split("."), decorate.__name__), parts, {}
            step["module"] = top
        return self._pack(step, "enter" if statement.kind == "enter" else "call", path, arguments, options)

    def _value_of(self, expression: Any) -> Any:
        try:
            return self._values.of(expression)
        except Unknown:
            raise _Unrepeatable("a value that it was given is gone") from None

    def _arguments(self, statement: Statement, owner: object, is_sure: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
        try:
            if not is_sure:
                raise _Unrepeatable("it may not have run")
            return self._value_of(statement.arguments) if statement.arguments else ((), {})
        except _Unrepeatable:
            getter = _getter_for(owner, statement.route[-1])
            if getter is None:
                raise
        value = getter()
        return ((), dict(value)) if isinstance(value, Mapping) else ((value,), {})

    def _pack(self, step: Step, action: Action, path: Path, arguments: object, options: object) -> None:
        try:
            data = self._to_pickle((path, arguments, options))
        except Exception as error:
            _debug("cannot pickle a value of %s: %s", step["about"], error)
            raise _Unrepeatable("a value that it was given cannot be pickled") from error
        if len(data) > _MAX_BYTES:
            raise _Unrepeatable("a value that it was given is over 1 MB")
        step.update({"action": action, "pickle": data, "module": step.get("module") or _module_of(path)})


def _getter_for(owner: object, setter: object) -> Any:
    """`get_config` for `set_config`, if it needs no arguments. It says what holds now."""
    is_setter = isinstance(setter, str) and setter.startswith("set")
    getter = getattr(owner, f"get{str(setter)[3:]}", None) if is_setter else None
    try:
        return getter if getter and getter() is not None else None
    except Exception as error:
        _debug("cannot read back what %s sets: %s", setter, error)
        return None
