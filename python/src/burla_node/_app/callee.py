"""Where the calls of a function or an instance go: to a pool of this process, or to a deployment."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterable
from typing import Any, Literal, NamedTuple

from .._aio import in_thread
from .._current_link import current_link
from .._errors import BurlaError, SerializationError
from .._exchange import Inputs, Range, begin_reading, result_ranges
from .._files import working_folder
from .._job import gather_results
from .._link import Link, notify
from .._own_classes import PortablePacker
from .._service import Arguments
from .._worker_cache import leaving_cache_behind
from .call import FunctionCall
from .definition import Definition, Parameters
from .options import in_modals_words, scaling_of
from .placement import placement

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


def packed_alone(pack: Callable[[Row], Any], row: Row) -> Any:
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
                    "single": single and [packed_alone(pack, single)],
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


def callee_in_deployment(definition: Definition, parameters: Parameters | None) -> Callee | None:
    """In a worker of a deployed app, for what was deployed with it."""
    deployed = placement.deployed
    if deployed is None or (definition.app, definition.name) not in deployed.members:
        return None
    return DeployedCallee(f"{deployed.app}.{definition.name}", parameters)
