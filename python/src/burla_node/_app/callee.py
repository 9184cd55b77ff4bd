"""Where the calls of a function or an instance go: to a pool of this process, or to a deployment."""

from __future__ import annotations

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from typing import Any, Literal, NamedTuple

from .. import _current_link
from .._aio import in_thread, settle_from_thread
from .._capture import Captured, capture
from .._code_order import PYTHON, code_order
from .._current_link import current_link
from .._debug import debug_for
from .._errors import BurlaError, ConfigurationError, SerializationError
from .._exchange import Inputs, Range, begin_reading, result_ranges
from .._files import working_folder
from .._frames import Message
from .._job import gather_results
from .._link import Link, notify
from .._notices import notify_once
from .._options import mounts_of
from .._own_classes import PortablePacker
from .._pool import Pool, outcome_of
from .._service import Arguments, input_for
from .._values import Packer
from .._worker_cache import leaving_cache_behind
from .call import FunctionCall
from .definition import Definition, Parameters, Served
from .from_source import capture_source
from .image import Image
from .options import for_client, in_modals_words, scaling_of
from .placement import placement

_debug = debug_for("client")

#: After this many changes of one variable, the user is told what they cost.
_CHANGES_BEFORE_NOTICE = 3

Manner = Literal["wait", "detach", "spawn"]
#: The arguments of one call.
Row = tuple[tuple[Any, ...], dict[str, Any]]


class Line(NamedTuple):
    """What one order needs."""

    link: Link
    #: The id of a pool, or the name of a deployment.
    on: int | str
    #: Makes a function that packs a `Row`. One thread at a time may use that.
    packing: Callable[[], Callable[[Row], Any]]


def _tell_of_call(job: str) -> None:
    notify(f'job {job} goes on without this script. FunctionCall.from_id("{job}").get() reads it.')


def _packed_alone(pack: Callable[[Row], Any], row: Row) -> Any:
    try:
        with leaving_cache_behind():
            return pack(row)
    except Exception as cause:
        raise SerializationError(f"the arguments cannot be pickled: {cause}") from cause


class Callee:
    api_key: str | None = None

    def line_for(self, sample: list[Row], count: int | None) -> Line:
        raise NotImplementedError

    def call(self, method: str | None, row: Row) -> Any:
        with contextlib.closing(self._run(method, self._manner, single=row)) as ranges:
            return gather_results(ranges)[0]

    async def call_async(self, method: str | None, row: Row) -> Any:
        return await in_thread(lambda: self.call(method, row))

    def map(
        self, method: str | None, rows: Iterable[Row], is_ordered: bool, return_exceptions: bool
    ) -> Generator[Range, None, None]:
        return self._run(method, self._manner, rows=rows, is_ordered=is_ordered, return_exceptions=return_exceptions)

    def spawn(self, method: str | None, single: Row | None = None, rows: Iterable[Row] = ()) -> FunctionCall[Any]:
        jobs: list[str] = []
        gather_results(self._run(method, "spawn", single, rows, on_spawned=jobs.append))
        return FunctionCall(jobs[0], self.api_key, shows_output=True)

    def scale(self, options: dict[str, Any]) -> None:
        link, on, _ = self.line_for([], None)
        link.ask({"type": "scale", "on": on, "apiKey": self.api_key, "options": scaling_of(options)})

    @property
    def _manner(self) -> Manner:
        return "detach" if placement.is_detached else "wait"

    def _run(
        self,
        method: str | None,
        manner: Manner,
        single: Row | None = None,
        rows: Iterable[Row] = (),
        is_ordered: bool = True,
        return_exceptions: bool = False,
        on_spawned: Callable[[str], None] = _tell_of_call,
    ) -> Generator[Range, None, None]:
        remaining, total, sample = begin_reading([single] if single else rows)
        if not sample and manner != "spawn":
            return
        try:
            link, on, packing = self.line_for(sample, total)
            pack = packing()
            order = {
                **{"type": "run", "on": on, "method": method, "manner": manner, "total": total, "isStream": not single},
                **{"isOrdered": is_ordered, "returnExceptions": return_exceptions},
                **{
                    "apiKey": self.api_key,
                    "folder": working_folder(),
                    "single": single and [_packed_alone(pack, single)],
                },
            }
            link.before_job()
            for start, values in result_ranges(link, order, Inputs(remaining, pack), return_exceptions, on_spawned):
                for value in values if return_exceptions else ():
                    in_modals_words(value)
                yield start, values
        except BurlaError as error:
            in_modals_words(error)
            raise


class DeployedCallee(Callee):
    def __init__(self, name: str, parameters: Parameters | None = None, api_key: str | None = None) -> None:
        self._name, self._parameters, self.api_key = name, parameters, api_key

    def line_for(self, sample: list[Row], count: int | None) -> Line:
        def packing() -> Callable[[Row], Any]:
            packer = PortablePacker()
            return lambda row: packer.to_pickle(Arguments(*row, self._parameters))

        return Line(current_link(), self._name, packing)

    def __reduce__(self) -> Any:
        # The key stays with the script.
        return DeployedCallee, (self._name, self._parameters)


class Code(NamedTuple):
    order: Message
    captured: Captured
    is_from_source: bool


def code_of(served: Served, definition: Definition, sample: list[Any], scaling: Message) -> Code:
    options, image = definition.options, definition.options.get("image")
    python = (isinstance(image, Image) and image.python_version) or placement.scripts_python
    own = image.describe(python) if isinstance(image, Image) else {}
    settings = {**for_client(options, own.get("env", {})), **definition.manner, **scaling}
    settings["image"] = own.get("image", settings["image"])
    is_from_source = python != PYTHON or served.subject.__module__ in placement.sources
    if is_from_source:
        captured = capture_source(served, python)
    else:
        captured = capture(served, sample, has_files=settings["files"] is not None, is_for_pool=True)
    order = code_order(definition.name, captured, settings, mounts_of(options.get("volumes") or {}), is_stored=True)
    environment = own and {**own["ownEnvironment"], "isOtherPython": python != placement.scripts_python}
    order.update(python=python, ownEnvironment=environment or None, imageSteps=own.get("imageSteps"))
    return Code(order, captured, is_from_source)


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

    def line_for(self, sample: list[Row], count: int | None) -> Line:
        with self._lock:
            pool, code, _ = self._ready(sample, is_thorough=True)
        if self._scaling.get("maxContainers") != 1:
            code.captured.generators.tell(count, None)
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
            packed = _packed_alone(pack, row)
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


def callee_in_deployment(definition: Definition, parameters: Parameters | None) -> Callee | None:
    """In a worker of a deployed app, for what was deployed with it."""
    deployed = placement.deployed
    if deployed is None or (definition.app, definition.name) not in deployed.members:
        return None
    return DeployedCallee(f"{deployed.app}.{definition.name}", parameters)
