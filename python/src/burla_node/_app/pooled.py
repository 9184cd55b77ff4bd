"""The pool that a function or an instance has in this process."""

from __future__ import annotations

import os
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

from .. import _current_link
from .._aio import settle_from_thread
from .._current_link import current_link
from .._debug import debug_for
from .._errors import BurlaError, ConfigurationError
from .._notices import notify_once
from .._own_classes import PortablePacker
from .._pool import Pool, outcome_of
from .._service import input_for
from .._values import Packer
from .callee import Callee, Line, Row, packed_alone
from .code import Code, code_of
from .definition import Definition, Parameters, Served
from .options import in_modals_words, scaling_of
from .placement import placement

_debug = debug_for("client")

#: After this many changes of one variable, the user is told what they cost.
_CHANGES_BEFORE_NOTICE = 3


class PooledCallee(Callee):
    """Its code is captured at the first call, and again when something that it uses has changed."""

    def __init__(self, subject: Any, definition: Definition, parameters: Parameters | None = None) -> None:
        self._subject, self._definition, self._parameters = subject, definition, parameters
        self.api_key = definition.options.get("api_key")
        self._scaling = scaling_of(definition.options)
        #: Given from the first call until `close`.
        self._open: tuple[Pool, Code, Callable[[Row], Any]] | None = None
        #: It guards `_open`, and the function in it that packs single calls.
        self._lock = threading.RLock()
        self._pid = os.getpid()
        self._changes: Counter[str] = Counter()
        self._single_calls = 0

    def line_for(self, sample: list[Row], count: int | None) -> Line:
        with self._lock:
            pool, code, _ = self._ready(sample, is_thorough=True)
        self._tell_of_generators(code, count)
        return Line(pool.link, pool.id, lambda: _packing(code))

    def call(self, method: str | None, row: Row) -> Any:
        if placement.is_detached:
            return super().call(method, row)
        try:
            pool, packed = self._prepare(row)
            return pool.call(packed, method)
        except BurlaError as error:
            in_modals_words(error)
            raise

    async def call_async(self, method: str | None, row: Row) -> Any:
        import asyncio

        if placement.is_detached:
            return await super().call_async(method, row)
        loop = asyncio.get_running_loop()
        future = loop.create_future()
        pool, packed = self._prepare(row)
        index = pool.send(packed, method, lambda outcome: settle_from_thread(loop, future, outcome))
        pool.link.set_waiting(True)
        try:
            result, error = outcome_of(index, await future)
        except BaseException:
            pool.abandon([index])
            raise
        finally:
            pool.link.set_waiting(False)
        if error is None:
            return result
        in_modals_words(error)
        raise error

    def scale(self, options: dict[str, Any]) -> None:
        super().scale(options)
        self._scaling.update(scaling_of(options))

    def warm_up(self) -> None:
        if self._scaling.get("minContainers"):
            self.line_for([], 1)

    def stop_keeping_warm(self) -> None:
        if self._scaling.pop("minContainers", None) and self._open:
            pool = self._open[0]
            pool.link.ask({"type": "scale", "on": pool.id, "options": {"minContainers": 0}})

    def close(self) -> None:
        """Returns when a class's workers have run their `exit`. A later call starts anew."""
        with self._lock:
            opened, self._open = self._open, None
        if opened and self._pid == os.getpid():
            opened[0].link.forget(self.close)
            opened[0].close(waits=self._parameters is not None)

    def _prepare(self, row: Row) -> tuple[Pool, Any]:
        with self._lock:
            pool, code, pack = self._ready([row])
            packed = packed_alone(pack, row)
            self._single_calls += 1
            # It is the first that may go to another worker.
            if self._single_calls == 2:
                self._tell_of_generators(code, None)
        if code.order["named"] is not None or code.order["mounts"]:
            pool.link.before_job()
        return pool, packed

    def _ready(self, sample: list[Row], is_thorough: bool = False) -> tuple[Pool, Code, Callable[[Row], Any]]:
        link = current_link()
        if self._open and (self._open[0].link is not link or self._open[0].failure):
            self.close()
        if self._open is None:
            self._check_caller()
            code = self._capture(sample)
            self._open = Pool(link, code.order, is_class=self._parameters is not None), code, _packing(code)
            self._pid = os.getpid()
            link.before_closing.append(self.close)
        elif (changes := self._open[1].captured.changes) and (changed := changes.find(is_thorough)):
            self._tell_of_change(changed)
            code = self._capture(sample)
            self._open[0].recode(code.order)
            self._open = self._open[0], code, _packing(code)
        return self._open

    def _capture(self, sample: list[Row]) -> Code:
        return code_of(Served(self._subject, self._parameters), self._definition, list(sample), self._scaling)

    def _check_caller(self) -> None:
        name = self._definition.name
        if _current_link.is_loading_code:
            raise ConfigurationError(
                f"{name} is called while a worker imports its file, which would never end. "
                'Put that call in a local_entrypoint, or under `if __name__ == "__main__":`.'
            )
        if not _current_link.in_worker:
            return
        self._scaling.pop("minContainers", None)
        if "maxContainers" in self._scaling:
            notify_once(
                f"a function calls {name}, and each worker that does has its own pool and its own max_containers. "
                "In a deployed app, all callers share one."
            )

    def _tell_of_generators(self, code: Code, count: int | None) -> None:
        code.captured.generators.tell(count, self._scaling.get("maxContainers"))

    def _tell_of_change(self, name: str) -> None:
        _debug("%s gets new workers, since %s has changed", self._definition.name, name)
        self._changes[name] += 1
        if self._changes[name] == _CHANGES_BEFORE_NOTICE:
            notify_once(
                f"{self._definition.name} uses {name}, which keeps changing, and each change starts new workers. "
                "Pass it as an argument to keep them."
            )


def _packing(code: Code) -> Callable[[Row], Any]:
    packer = PortablePacker() if code.is_from_source else Packer(code.captured.tokens)
    return lambda row: packer.pack(input_for(*row))
