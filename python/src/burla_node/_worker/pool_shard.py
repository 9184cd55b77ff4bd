"""The shards of a pool, whose calls may have keywords, methods, batches and callers that are not Python."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import CoroutineType
from typing import Any, NamedTuple

from .. import _cbor
from .._debug import debug_for
from .._errors import ConfigurationError, SerializationError
from .._service import Arguments, Service, arguments_of
from .cells import BUFFER, HIDDEN, with_properties
from .output import settle_output
from .shard import ShardRun
from .shard_files import value_of
from .trees import json_of, tree_of, value_of_tree

_debug = debug_for("worker")

_MAX_SHOWN_BYTES = 64 * 1024


class PoolShardRun(ShardRun):
    @property
    def _service(self) -> Service:
        assert self._job.service, "only a pool has such shards"
        return self._job.service

    @property
    def is_async(self) -> bool:
        return all(self._service.is_async(part.get("method")) for part in self.parts)

    def _apply(self, argument: object) -> Any:
        function, arguments = self._call_for(argument)
        return function(*arguments.args, **arguments.kwargs)

    def _call_for(self, argument: Any) -> tuple[Callable[..., Any], Arguments]:
        if self._is_foreign(argument):
            given = argument if type(argument) is not float else value_of_tree(argument)
            argument = Arguments(tuple(given) if self._part.get("spread") else (given,), {})
        arguments = arguments_of(argument)
        return self._service.function_for(self._part.get("method"), arguments.parameters), arguments

    def _is_foreign(self, argument: object) -> bool:
        return self._service.is_deployed and type(argument) is not Arguments

    def _finish(self, coroutine: CoroutineType[Any, Any, Any]) -> Any:
        return self._job.loop.finish(coroutine, self.id)

    def _cell_of(self, result: object, argument: object) -> Any:
        if not self._is_foreign(argument):
            is_stored = self._job.terms.get("detached")
            return self._stored_cell_of(result) if is_stored else super()._cell_of(result, argument)
        try:
            tree = tree_of(result)
        except TypeError as error:
            if not self._service.is_scheduled:
                raise
            _debug("the result of a tick is kept as a pickle: %s", error)
            return super()._cell_of(result, argument)
        return _cbor.dumps(tree) if type(tree) is list else tree

    def _stored_cell_of(self, result: object) -> Any:
        """A small pickle has its value as JSON too, for `burla-node jobs get`."""
        packed = self._pack(result)
        if type(packed) is not bytes:
            return packed
        text = json_of(result) if len(packed) <= _MAX_SHOWN_BYTES else None
        tree = [BUFFER, packed]
        return _cbor.dumps(with_properties(tree, ["json", HIDDEN, text]) if text else tree)


class _Row(NamedTuple):
    """One input of a batch."""

    at: int
    argument: object
    #: By the name of the parameter, with its default if the caller has left it out.
    bound: inspect.BoundArguments


def _columns_of(rows: list[_Row]) -> inspect.BoundArguments:
    columns = rows[0].bound.signature.bind_partial()
    for name in rows[0].bound.arguments:
        columns.arguments[name] = [row.bound.arguments[name] for row in rows]
    return columns


def _one_for_each(returned: Any, count: int) -> list[Any]:
    is_sequence = hasattr(returned, "__len__") and not isinstance(returned, (str, bytes, dict, set))
    is_table = hasattr(returned, "columns")
    if is_sequence and not is_table and len(returned) == count:
        return list(returned)
    got = f"{len(returned)} results" if is_sequence and not is_table else f"a {type(returned).__name__}"
    raise ConfigurationError(
        f"the function was given a batch of {count} and returned {got}.\n"
        "With batched, it must return a list of the same length, in the same order."
    )


class BatchRun(PoolShardRun):
    """The whole shard is one call, with a list for each parameter. An input that does not fit fails alone."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._batch = list(self._backlog)
        self._backlog.clear()
        #: By place in the batch: the cause of its failure if it has failed, and its cell or its error.
        self._outcomes: dict[int, tuple[str | None, Any]] = {}

    async def _call_each(self, deadline: float) -> None:
        self._enter_part(self.parts[0])
        self._running.input_index, self._running.index = self.parts[0]["index"], self._index
        if self._volumes:
            self._volumes.refresh()
        # The instances of a deployed class share their workers, so each has a call of its own.
        for function, rows in self._rows_by_function().items():
            await self._call_with(function, rows)
        for _, (cause, outcome) in sorted(self._outcomes.items()):
            if cause is None:
                self._add_result(outcome)
            else:
                self._flush()
                self._report_failures(cause, outcome, 1)

    def _rows_by_function(self) -> dict[Callable[..., Any], list[_Row]]:
        rows: dict[Callable[..., Any], list[_Row]] = {}
        signatures: dict[Callable[..., Any], inspect.Signature] = {}
        parts = [part for part in self.parts for _ in range(part["count"])]
        for at, (cell, part) in enumerate(zip(self._batch, parts)):
            self._part = part
            try:
                argument = value_of(cell)
                function, arguments = self._call_for(argument)
                if function not in signatures:
                    signatures[function] = inspect.signature(function)
                bound = signatures[function].bind(*arguments.args, **arguments.kwargs)
            except Exception as error:
                self._outcomes[at] = ("threw", error)
                continue
            bound.apply_defaults()
            rows.setdefault(function, []).append(_Row(at, argument, bound))
        return rows

    async def _call_with(self, function: Callable[..., Any], rows: list[_Row]) -> None:
        volumes, columns = self._volumes, _columns_of(rows)
        try:
            if volumes:
                volumes.begin()
            if volumes and volumes.project and volumes.project.is_lazy:
                volumes.project.need([[row.argument for row in rows]])
            try:
                returned = function(*columns.args, **columns.kwargs)
                if type(returned) is CoroutineType:
                    returned = await returned if self._is_task else self._finish(returned)
            finally:
                settle_output()
            results = _one_for_each(returned, len(rows))
            if volumes:
                self._settle_files(volumes)
        except SystemExit:
            raise
        except BaseException as thrown:
            error = self._discard(thrown)
            self._outcomes.update({row.at: ("threw", error) for row in rows})
            return
        for row, result in zip(rows, results):
            try:
                self._outcomes[row.at] = (None, self._cell_of(result, row.argument))
            except Exception as cause:
                self._outcomes[row.at] = ("unencodable", SerializationError(f"a result cannot be pickled: {cause}"))
