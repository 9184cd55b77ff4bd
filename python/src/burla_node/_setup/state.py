"""Settings that can be read back, and so hold however they were made."""

from __future__ import annotations

import contextvars
import sys
from collections.abc import Iterator
from typing import Any

from .._debug import debug_for
from .origins import modules_from, namespace_named
from .step import Path, Step, ToPickle

_debug = debug_for("client")

#: The statements that these make needless, by their package and their last name.
COVERED = {
    *(("numpy", name) for name in ("seterr", "seterrcall", "errstate")),
    *(("decimal", name) for name in ("setcontext", "localcontext")),
    ("locale", "setlocale"),
    ("csv", "field_size_limit"),
}

_USUAL_RECURSION_LIMIT = 1000
_USUAL_FIELD_SIZE_LIMIT = 128 * 1024
_USUAL_NUMPY_ERRORS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
#: Without LC_CTYPE, which Python takes from the machine as it starts.
_LOCALE_CATEGORIES = ("LC_COLLATE", "LC_MONETARY", "LC_NUMERIC", "LC_TIME")

#: What it is called, the modules that make it due, the setter, and its arguments and keyword arguments.
_Setting = tuple[str, list[str], Path, tuple[Any, ...], dict[str, Any]]


def _of_python() -> Iterator[_Setting]:
    if sys.getrecursionlimit() > _USUAL_RECURSION_LIMIT:
        yield "recursion limit", [], ("sys", "setrecursionlimit"), (sys.getrecursionlimit(),), {}
    if hasattr(sys, "get_int_max_str_digits"):
        digits = sys.get_int_max_str_digits()
        if digits != getattr(sys.int_info, "default_max_str_digits", digits):
            yield "limit on digits", [], ("sys", "set_int_max_str_digits"), (digits,), {}
    csv = sys.modules.get("_csv")
    if csv and csv.field_size_limit() != _USUAL_FIELD_SIZE_LIMIT:
        yield "limit on CSV fields", [], ("_csv", "field_size_limit"), (csv.field_size_limit(),), {}


def _of_locale() -> Iterator[_Setting]:
    locale: Any = sys.modules.get("_locale")
    for category in _LOCALE_CATEGORIES if locale else ():
        name = locale.setlocale(getattr(locale, category))
        if name not in ("C", "POSIX", "C.UTF-8", "C.utf8"):
            yield f"locale {name}", [], (*__name__.split("."), "set_locale"), (category, name), {}


def set_locale(category: str, name: str) -> None:
    """The numbers of the categories differ between systems."""
    import locale

    locale.setlocale(getattr(locale, category), name)


def _of_decimal() -> Iterator[_Setting]:
    decimal = sys.modules.get("decimal")
    if not decimal:
        return
    context = decimal.getcontext().copy()
    context.clear_flags()
    traps = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
    usual = decimal.Context(28, decimal.ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], traps)
    if repr(context) != repr(usual):
        yield "decimal context", [], ("decimal", "setcontext"), (context,), {}


def _of_numpy() -> Iterator[_Setting]:
    numpy: Any = sys.modules.get("numpy")
    if "geterr" not in namespace_named("numpy"):
        return
    if numpy.geterr() != _USUAL_NUMPY_ERRORS:
        yield "numpy.seterr(…)", ["numpy"], ("numpy", "seterr"), (), numpy.geterr()
    if numpy.geterrcall() is not None:
        yield "numpy.seterrcall(…)", ["numpy"], ("numpy", "seterrcall"), (numpy.geterrcall(),), {}


def _of_context_variables() -> Iterator[_Setting]:
    """Those of the user's own modules. Packages keep in theirs what belongs to one process, such as its event loop."""
    context = contextvars.copy_context()
    for module in modules_from("own") if context else ():
        for name, value in list(namespace_named(module).items()):
            if type(value) is contextvars.ContextVar and value in context:
                yield f"{module}.{name}", [module], (*module.split("."), name, "set"), (context[value],), {}


def unusual_settings() -> list[_Setting]:
    """Those of Python and of packages."""
    return [setting for read in (_of_python, _of_locale, _of_decimal, _of_numpy) for setting in read()]


def steps_for_state(to_pickle: ToPickle) -> Iterator[Step]:
    for name, hosts, path, arguments, options in [*unusual_settings(), *_of_context_variables()]:
        about = f"the script's {name}"
        try:
            data = to_pickle((path, arguments, options))
        except Exception as error:
            _debug("cannot pickle %s: %s", about, error)
            yield Step(action="tell", hosts=hosts, about=about, problem="its value cannot be pickled")
        else:
            yield Step(action="restore", hosts=hosts, about=about, pickle=data)
