"""Sets a worker's process up as the script's is. `_settings.py` has captured that."""

from __future__ import annotations

import pickle
import sys
from contextlib import ExitStack

from .._frames import Message
from .._notices import relay_notices
from .._setup import inherited
from .paths.strays import StrayFiles
from .setup.draws import GlobalGenerators
from .setup.filters import set_filters, without_warnings
from .setup.imports import Imports
from .setup.logs import Logs
from .setup.steps import Steps
from .setup.variables import VariableWatch


class _Setup:
    """Loading, and each import of a module that the script has imported, does again what the script has done once.

    The script's settings came after that, so what it does to warnings, loggers and global generators is undone.
    """

    def __init__(self, settings: Message, strays: StrayFiles, variables: VariableWatch) -> None:
        self._settings, self._variables = settings, variables
        self._generators = GlobalGenerators(settings["seeded"])
        self._logs = Logs(settings["logging"])
        self._imports = Imports(settings["modules"], self._undo_later, self._after_import)
        self._steps = Steps(settings["steps"], self._imports)
        self._is_loaded = False
        self._loading = ExitStack()
        strays.before_sending.append(self._generators.tell_of_draws)
        variables.is_importing = self._imports.is_repeating

    def before_loading(self) -> None:
        sys.argv[:] = pickle.loads(self._settings["argv"])
        set_filters(self._settings["filters"])
        self._imports.install()
        self._loading.enter_context(self._imports.repeating())
        self._after_import()

    def after_loading(self) -> None:
        self._loading.close()
        self._is_loaded = True
        self._after_import()

    def _undo_later(self, undo: ExitStack, is_own: bool) -> None:
        undo.callback(self._variables.tell_of_imports)
        undo.enter_context(without_warnings())
        undo.enter_context(self._generators.kept(is_own))
        undo.enter_context(self._logs.kept())

    def _after_import(self) -> None:
        if self._imports.is_in_package():
            return
        if not self._is_loaded or self._imports.is_repeating():
            # The rest of one of the user's modules may count on a plug-in.
            self._steps.import_due_plug_ins()
        elif self._steps.take_due():
            self._logs.apply_due()


#: None for code of version 1.
_setup: _Setup | None = None


def apply_before_loading(settings: Message | None, terms: Message, strays: StrayFiles) -> None:
    """Ahead of the user's own modules. Code of version 1 has no settings."""
    global _setup
    relay_notices(strays.send_notice)
    variables = VariableWatch((terms.get("script") or {}).get("variables", []), strays)
    variables.install()
    if settings:
        inherited.settings = settings
        _setup = _Setup(settings, strays, variables)
        _setup.before_loading()


def apply_after_loading(settings: Message | None, strays: StrayFiles) -> None:
    """Once the function and its classes are there, and before its first call."""
    if _setup:
        _setup.after_loading()
