"""Sets a worker's process up as the script's is. `_settings.py` has captured that."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .._frames import Message
from .._notices import relay_notices
from .._setup import inherited
from .._setup.origins import origin_of
from .leaving.footprint import Footprint
from .leaving.loggers import keeping_changes, reset_loggers
from .paths.strays import StrayFiles
from .setup.draws import GlobalGenerators, reseed
from .setup.filters import set_filters, without_warnings
from .setup.imports import Imports
from .setup.logs import Logs
from .setup.steps import Steps
from .setup.variables import VariableWatch


class Setup:
    """Loading, and each import of a module that the script has imported, does again what the script has done once.

    The script's settings came after that, so what it does to warnings, loggers and global generators is undone.
    """

    def __init__(self, settings: Message, strays: StrayFiles, variables: VariableWatch) -> None:
        self._settings, self._variables = settings, variables
        self._generators = GlobalGenerators(settings["seeded"])
        self._logs = Logs(settings["logging"])
        self._footprint = Footprint()
        self._imports = Imports(settings["modules"], self._undo_later, self._after_import, self._around_package)
        self._steps = Steps(settings["steps"], self._imports, self._footprint)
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
        """Once the function and its classes are there, and before its first call."""
        self._loading.close()
        self._is_loaded = True
        self._after_import()

    def lasting_part(self) -> str | None:
        """What `undo` could not put back."""
        if self._steps.has_failed:
            return "set-up that has failed"
        if module := self._steps.module_that_sets_up():
            return f"the set-up in {module}"
        return ", ".join(self._footprint.traces()) or None

    def undo(self) -> None:
        self._imports.uninstall()
        self._variables.uninstall()
        inherited.settings = {}
        reset_loggers()
        reseed()

    @contextmanager
    def _around_package(self, name: str) -> Iterator[None]:
        def is_lasting() -> bool:
            """One of the user's modules that the script has not imported shows only now."""
            return origin_of(name) != "own"

        with self._footprint.excused(is_lasting), keeping_changes(is_lasting):
            yield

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


def apply_before_loading(settings: Message | None, terms: Message, strays: StrayFiles) -> Setup | None:
    """Ahead of the user's own modules. Code of version 1 has no settings."""
    relay_notices(strays.send_notice)
    variables = VariableWatch((terms.get("script") or {}).get("variables", []), strays)
    variables.install()
    if not settings:
        return None
    inherited.settings = settings
    setup = Setup(settings, strays, variables)
    setup.before_loading()
    return setup
