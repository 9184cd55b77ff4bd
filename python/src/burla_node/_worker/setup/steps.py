"""Repeats the script's set-up of a package when this worker first imports that package."""

from __future__ import annotations

import importlib
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext

from ..._debug import debug_for
from ..._errors import BurlaError
from ..._notices import notify_once
from ..._setup.step import Step, follow
from ..leaving.footprint import Footprint
from .filters import without_warnings
from .guard import Guard, Stopped
from .imports import Imports, is_imported

_debug = debug_for("worker")

_MAX_REASON_CHARS = 200


def _is_due(step: Step) -> bool:
    return not step["hosts"] or any(map(is_imported, step["hosts"]))


class _Standing:
    """What set-up has done to this process's packages. It outlasts the job, so the next one must ask for the same."""

    def __init__(self) -> None:
        #: The pickles of the last job's steps, in their order, and of all that have been taken.
        self.asked: list[bytes] = []
        self.taken: set[bytes] = set()
        #: A `with` of the script's lasts as long as this worker.
        self.entered: list[object] = []

    def go_on_to(self, steps: list[Step]) -> None:
        asked = [one["pickle"] for one in steps if "pickle" in one and one["action"] != "restore"]
        is_in_order = self.taken.isdisjoint(self.asked) or asked[: len(self.asked)] == self.asked
        if not is_in_order or not self.taken.issubset(one.get("pickle") for one in steps):
            raise BurlaError("this worker's packages have been set up for another job")
        self.asked = asked


_standing = _Standing()
_guard = Guard()


class Steps:
    def __init__(self, steps: list[Step], imports: Imports, footprint: Footprint) -> None:
        """Raises if an earlier job has set a package up in another way. The node then starts a new worker."""
        _standing.go_on_to(steps)
        _guard.is_in_package = imports.is_in_package
        self._all = steps
        #: In the script's order. A setting that can be read back is restored for each job.
        self._left = [one for one in steps if one["action"] == "restore" or one.get("pickle") not in _standing.taken]
        self._imports, self._footprint = imports, footprint
        #: A step imports modules, and the end of each import asks for the steps that are due.
        self._taking = threading.Lock()
        #: The next job would skip such a step, and so give no notice of it.
        self.has_failed = False

    def module_that_sets_up(self) -> str | None:
        """One of the user's that has run here. The next job would run it again, on packages that are set up already."""
        names = (one.get("unless") or one.get("module") for one in self._all)
        return next((name for name in names if name in self._imports.own and name in sys.modules), None)

    def import_due_plug_ins(self) -> None:
        self._take_all(lambda step: step["action"] == "import" and step["module"] not in self._imports.own)

    def take_due(self) -> bool:
        """Returns False if that is under way already."""
        return self._take_all(lambda _: True)

    def _take_all(self, is_wanted: Callable[[Step], bool]) -> bool:
        if not self._taking.acquire(blocking=False):
            return False
        try:
            while step := next((one for one in self._left if is_wanted(one) and _is_due(one)), None):
                self._try(step)
        finally:
            self._taking.release()
        return True

    def _try(self, step: Step) -> None:
        try:
            if step.get("unless") in sys.modules:
                self._left.remove(step)
            elif step["action"] != "import" and "module" in step and step["module"] not in sys.modules:
                # That may make an earlier step due.
                importlib.import_module(step["module"])
            else:
                self._left.remove(step)
                self._take(step)
        except (Exception, SystemExit, Stopped) as error:
            _debug("cannot repeat %s: %s", step["about"], error)
            self._left = [one for one in self._left if one is not step]
            self.has_failed = True
            reason = (
                str(error) if isinstance(error, Stopped) else f"it fails there with {type(error).__name__}: {error}"
            )
            _tell(step, reason[:_MAX_REASON_CHARS].rstrip("."))

    def _take(self, step: Step) -> None:
        action = step["action"]
        if action == "tell":
            return _tell(step, step["problem"])
        if action == "import":
            return self._import(step["module"])
        may_import_own = action == "call" and "unless" in step
        with _guard.on() if may_import_own else nullcontext():
            path, arguments, options = pickle.loads(step["pickle"])
        if step.get("unless") in sys.modules:
            # One of the values is that module's.
            return None
        _standing.taken.add(step["pickle"])
        with without_warnings(), self._footprint.excused():
            if action == "restore":
                follow(path)(*arguments, **options)
            elif action == "assign":
                _assign(follow(path[:-1]), path[-1], arguments[0])
            else:
                self._call(follow(path), arguments, options, enters=action == "enter")

    def _import(self, module: str) -> None:
        if module not in self._imports.own:
            importlib.import_module(module)
            return
        with _guard.on():
            importlib.import_module(module)

    def _call(
        self, setter: Callable[..., object], arguments: list[object], options: dict[str, object], enters: bool
    ) -> None:
        with _guard.on():
            result = setter(*arguments, **options)
            if enters:
                _standing.entered.append(result)
                result.__enter__()  # type: ignore[attr-defined]


def _assign(owner: object, part: str | tuple[object], value: object) -> None:
    if isinstance(part, tuple):
        owner[part[0]] = value  # type: ignore[index]
    else:
        setattr(owner, part, value)


def _tell(step: Step, reason: str) -> None:
    notify_once(
        f"{step['about']} is not repeated on workers: {reason}. If calls need it, put it inside the function too."
    )
