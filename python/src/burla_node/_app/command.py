"""The Python side of `burla-node run` and `burla-node deploy`, which have to import the user's file."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import inspect
import json
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from .._errors import BurlaError, ConfigurationError
from .app import App
from .deploying import deploy
from .flags import add_flags, parameters_of, resolved

_EXIT_FAILED, _EXIT_INTERRUPTED = 1, 130
_FROM_COMMAND = 3
_ECHO_SECONDS = 0.3
_OWN_FLAGS = ("--detach", "-d")
_OUR_FOLDER = os.path.dirname(os.path.dirname(__file__))


class _Runnable(NamedTuple):
    app: App
    #: An entry point, a function, or a class.
    subject: Any
    method: str | None = None


def _import(path: str, is_module: bool) -> ModuleType:
    """Under its own name, as Modal does, so that its `if __name__ == "__main__":` does not run."""
    if is_module:
        sys.path.insert(0, os.getcwd())
        return importlib.import_module(path)
    file = os.path.realpath(path)
    folder, stem = os.path.dirname(file), os.path.splitext(os.path.basename(file))[0]
    is_taken = "." in stem or stem in sys.modules or importlib.util.find_spec(stem) is not None
    sys.path.insert(0, folder)
    if not is_taken:
        return importlib.import_module(stem)
    name = f"{stem.replace('.', '_')}_script"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader, "a .py file has a loader"
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _apps_in(module: ModuleType, path: str) -> dict[str, App]:
    apps = {name: value for name, value in vars(module).items() if isinstance(value, App)}
    if not apps:
        raise ConfigurationError(f'{path} has no App. Add `app = burla_node.App("name")`, or run it with python.')
    return apps


def _runnables_of(app: App) -> dict[str, _Runnable]:
    named = {**app.registered_functions, **app.registered_entrypoints}
    found = {name: _Runnable(app, subject) for name, subject in named.items()}
    for name, kind in app.registered_classes.items():
        found.update({f"{name}.{method}": _Runnable(app, kind, method) for method in kind.__burla__.methods})
    return found


def _choose(apps: dict[str, App], path: str, name: str) -> _Runnable:
    first, _, rest = name.partition(".")
    chosen, name = ([apps[first]], rest) if first in apps else (list(apps.values()), name)
    known = {key: one for app in chosen for key, one in _runnables_of(app).items()}
    entrypoints = [key for app in chosen for key in app.registered_entrypoints]
    candidates = [name] if name else list(dict.fromkeys(entrypoints or known))
    if len(candidates) == 1 and candidates[0] in known:
        return known[candidates[0]]
    if not known:
        raise ConfigurationError(f"{path} has no function or local_entrypoint to run.")
    problem = f"{path} has nothing named {name}" if name else f"{path} has several things to run"
    raise ConfigurationError(f"{problem}. Choose one of: {', '.join(f'{path}::{key}' for key in known)}")


def _fields_of(kind: Any) -> list[inspect.Parameter]:
    namespace = vars(sys.modules[kind.__module__])
    hints = {
        name: hint for base in reversed(kind.__mro__) for name, hint in getattr(base, "__annotations__", {}).items()
    }
    parameters = kind.__burla__.signature.parameters.values()
    return [one.replace(annotation=resolved(hints.get(one.name, one.annotation), namespace)) for one in parameters]


def _call_for(runnable: _Runnable, reference: str, words: list[str]) -> tuple[Callable[[], Any], bool]:
    """What to call, and whether the flags say to detach."""
    _, subject, method = runnable
    function = subject.__burla__.raw_of(method) if hasattr(subject, "__burla__") else subject
    parameters = parameters_of(function)[1 if method else 0 :]
    fields = _fields_of(subject) if method else []
    parser = argparse.ArgumentParser(
        prog=f"burla-node run {reference}", description=inspect.getdoc(function), allow_abbrev=False
    )
    add_flags(parser, [*fields, *parameters])
    if "detach" not in {one.name for one in [*fields, *parameters]}:
        parser.add_argument(*_OWN_FLAGS, dest="_detach", action="store_true", help="let the calls outlive this command")
    takes_rest = any(one.kind is one.VAR_POSITIONAL for one in parameters)
    if takes_rest:
        given, rest = {"_detach": False}, words
    else:
        given, rest = vars(parser.parse_args(words)), []
    is_detached = given.pop("_detach", False)
    by_position = [
        given.pop(one.name, one.default) for one in parameters if one.kind is one.POSITIONAL_ONLY and not takes_rest
    ]
    of_class = {one.name: given.pop(one.name) for one in fields if one.name in given}

    def call() -> Any:
        if method:
            return getattr(subject(**of_class), method).remote(*by_position, *rest, **given)
        return (subject.remote if hasattr(subject, "__burla__") else subject)(*by_position, *rest, **given)

    return call, is_detached


def _run(order: dict[str, Any]) -> None:
    path, _, name = order["reference"].partition("::")
    sys.argv[:] = [path, *order["words"]]
    runnable = _choose(_apps_in(_import(path, order["isModule"]), path), path, name)
    call, is_detached = _call_for(runnable, order["reference"], order["words"])
    with runnable.app.run(detach=is_detached or order["isDetached"]):
        result = call()
        if inspect.iscoroutine(result):
            import asyncio

            result = asyncio.run(result)
    # What a function returns would otherwise be lost. An entry point can print for itself.
    if result is not None and hasattr(runnable.subject, "__burla__"):
        print(result)


def _deploy(order: dict[str, Any]) -> None:
    path, _, variable = order["reference"].partition("::")
    sys.argv[:] = [path]
    apps = _apps_in(_import(path, is_module=False), path)
    app = apps.get(variable) if variable else apps.get("app") or (next(iter(apps.values())) if len(apps) == 1 else None)
    if app is None:
        raise ConfigurationError(f"Choose an app: {', '.join(f'{path}::{name}' for name in apps)}")
    known, only = {**app.registered_functions, **app.registered_classes}, order.get("exportName")
    if only is not None and only not in known:
        raise ConfigurationError(f"{path} has no function or class named {only}. It has: {', '.join(known)}.")
    subjects = [known[only]] if only else list(known.values())
    if len(subjects) > 1 and "schedule" in order["options"]:
        raise ConfigurationError(f"{path} has {', '.join(known)}. With a schedule, choose one with --export.")
    deploy(order.get("name") or app.name, subjects, is_whole=only is None, overrides=order["options"])


def _print_failure(error: BaseException) -> None:
    """Without the frames of this command, and for an error of ours that the user's code had no part in, without any."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith((_OUR_FOLDER, "<")):
        frames = frames.tb_next
    if isinstance(error, BurlaError) and frames is None and error.__cause__ is None:
        print(f"burla-node: {error}", file=sys.stderr)
    else:
        traceback.print_exception(type(error), error, frames)


def _end_with_command() -> None:
    """This process is a child of `burla-node`, which passes signals on."""
    interrupted_at = -math.inf

    def interrupt(*_: object) -> None:
        # A terminal sends Ctrl-C to both processes, and a second one would cut the clean-up short.
        nonlocal interrupted_at
        is_echo = time.monotonic() - interrupted_at < _ECHO_SECONDS
        interrupted_at = time.monotonic()
        if not is_echo:
            raise KeyboardInterrupt

    def wait_for_end() -> None:
        os.read(_FROM_COMMAND, 1)
        os._exit(_EXIT_FAILED)

    signal.signal(signal.SIGINT, interrupt)
    os.set_inheritable(_FROM_COMMAND, False)
    threading.Thread(target=wait_for_end, daemon=True).start()


def main() -> None:
    order = json.loads(sys.argv[1])
    _end_with_command()
    try:
        {"run": _run, "deploy": _deploy}[order["command"]](order)
    except KeyboardInterrupt as error:
        sys.last_value = error
        sys.exit(_EXIT_INTERRUPTED)
    except Exception as error:
        _print_failure(error)
        sys.exit(_EXIT_FAILED)
