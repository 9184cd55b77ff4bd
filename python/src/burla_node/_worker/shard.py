from __future__ import annotations

import os
import re
import signal
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from types import CoroutineType
from typing import Any

from .. import _cbor
from .._call import Running, running
from .._debug import debug_for
from .._errors import SerializationError
from .._frames import Message
from .cells import BUFFER
from .event_loop import run_alone
from .loading import LoadedJob
from .output import drain_output, settle_output
from .paths.hook import unwatched
from .pipe import Pipe
from .shard_files import ShardFiles, value_of
from .volumes import CallVolumes

_debug = debug_for("worker")

#: As in src/protocol/limits.ts.
_FLUSH_SECONDS, _BUDGET_SECONDS, _VOLUME_SCALE = 0.04, 0.06, 10
_FLUSH_BYTES = 2**20
_MAX_RESULT_BYTES = 4 * _FLUSH_BYTES
#: In place of the result of a call that has to start again.
_AGAIN = object()


def _peak_mb() -> float:
    try:
        with unwatched:
            return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    except FileNotFoundError:
        # Only Linux has that file.
        return 0
    except OSError as error:
        _debug("cannot read this worker's peak memory: %s", error)
        return 0


class ShardRun:
    """Calls the function on the inputs of one shard, in order, and reports on every one of them."""

    def __init__(self, shard: Message, job: LoadedJob, pipe: Pipe, volumes: CallVolumes | None) -> None:
        self.id: int = shard["shard"]
        #: It has been cancelled, so nothing more is reported.
        self.is_silenced = False
        #: No other shard has a call in this worker.
        self.is_alone: Callable[[], bool] = lambda: True
        self.parts: list[Message] = shard.get("parts") or [{"count": shard["count"], "index": shard["start"]}]
        self._is_task = False
        self._shard, self._job, self._pipe, self._volumes = shard, job, pipe, volumes
        take = shard.get("take") or shard["count"]
        cells = _cbor.loads_cells(shard["payload"], take)
        self._backlog = deque(cells)
        self._files = ShardFiles(job.paths, volumes.project if volumes else None, shard["start"], cells)
        self._end: int = shard["start"] + take
        #: The first input with no outcome yet.
        self._index: int = shard["start"]
        self._results: list[Any] = []
        self._pending_bytes = self._sent_bytes = 0
        self._flushed_at = perf_counter()
        self._awaits_files = False
        self._is_in_call = False
        self._handing_back = threading.Lock()

    @property
    def has_calls_left(self) -> bool:
        return self._index < self._end

    def run(self) -> None:
        """On the calling thread. Nothing in there awaits what is not ready, so one step takes it to its end."""
        with suppress(StopIteration):
            self._run().send(None)

    async def run_as_task(self) -> None:
        self._is_task = True
        await self._run()

    async def _run(self) -> None:
        if self.is_silenced:
            return
        usual = _BUDGET_SECONDS * (_VOLUME_SCALE if self._volumes else 1)
        budget = (self._shard.get("budgetMs") or 0) / 1000 or usual
        # A thread hands the rest back even while a call blocks.
        timer = threading.Timer(budget, self._hand_back) if len(self._backlog) > 1 else None
        if timer:
            timer.start()
        if self._job.terms.get("concurrent"):
            running.set(Running())
        else:
            self._job.paths.flush = self._flush_during_call
        # Only now is it known which thread packs the results.
        self._pack = self._job.packer.pack
        call = self._running = running.get()
        call.shard, call.attempt = self.id, self._shard["attempt"]
        try:
            # The user's modules may have wrapped a stream as they were imported.
            settle_output()
            await self._call_each(perf_counter() + budget)
            self._flush()
        except SystemExit:
            self._flush()
            self._pipe.send({"type": "exiting", "shard": self.id})
            raise
        finally:
            call.shard = call.input_index = None
            if timer:
                timer.cancel()

    def _enter_part(self, part: Message) -> None:
        self._part = part
        self._running.part_job = part.get("job")
        self._running.job_id = part.get("job") or self._job.terms["jobId"]

    async def _call_each(self, deadline: float) -> None:
        shard, next_cell, call = self._shard, self._backlog.popleft, self._running
        careful = shard["careful"] or self._job.terms.get("timeoutMs") is not None
        flush_seconds = _FLUSH_SECONDS * (_VOLUME_SCALE if self._volumes else 1)
        for part in self.parts:
            # The results so far are another caller's, and this part may take long.
            self._flush()
            self._enter_part(part)
            for input_index in range(part["index"], part["index"] + part["count"]):
                try:
                    cell = next_cell()
                except IndexError:
                    return
                call.input_index, call.index = input_index, self._index
                await self._call(cell)
                if self.is_silenced:
                    return
                now = perf_counter()
                if careful or self._pending_bytes >= _FLUSH_BYTES or now - self._flushed_at >= flush_seconds:
                    self._flush()
                if now > deadline or self._sent_bytes >= _MAX_RESULT_BYTES:
                    self._hand_back()

    async def _call(self, cell: Any, restarts: int = 0) -> None:
        volumes = self._volumes
        try:
            argument = value_of(cell) if type(cell) is bytes else cell
        except Exception as error:
            return self._fail_to("unpickled on the worker", f"input {self._running.input_index}", error)
        try:
            if volumes:
                self._fetch_files(volumes, argument)
                volumes.begin()
            try:
                result = self._apply(argument)
                if type(result) is CoroutineType:
                    result = await result if self._is_task else self._finish(result)
            finally:
                settle_output()
        except SystemExit:
            raise
        except BaseException as error:
            if self._fail_unless_mended(error, restarts):
                return
            # Not in here, where a new error would have this one as its context.
            result = _AGAIN
        if result is _AGAIN:
            return await self._call(cell, restarts + 1)
        try:
            packed = self._cell_of(result, argument)
        except Exception as error:
            return self._fail_to("pickled", f"the result of input {self._running.input_index}", error)
        try:
            if volumes:
                self._settle_files(volumes)
        except Exception as error:
            return self._fail("threw", error)
        self._add_result(packed)

    def _apply(self, argument: object) -> Any:
        function = self._job.function
        try:
            return function(*argument) if isinstance(argument, tuple) else function(argument)
        except TypeError as error:
            if isinstance(argument, tuple):
                from .unpacking import explain_unpacking

                explain_unpacking(error, function, argument, self._running.input_index)
            raise

    def _finish(self, coroutine: CoroutineType[Any, Any, Any]) -> Any:
        return run_alone(coroutine)

    def _cell_of(self, result: object, argument: object) -> Any:
        packed = self._pack(result)
        return _cbor.dumps([BUFFER, packed]) if type(packed) is bytes else packed

    def _settle_files(self, volumes: CallVolumes) -> None:
        # While what the call has made is still in its folder.
        self._job.paths.strays.withdraw_found()
        if volumes.settle(not self.is_silenced):
            self._awaits_files = True

    def _add_result(self, cell: Any) -> None:
        if type(cell) is bytes:
            self._pending_bytes += len(cell)
        self._results.append(cell)
        self._index += 1

    def _fetch_files(self, volumes: CallVolumes, argument: object) -> None:
        if self._index == self._shard["start"]:
            volumes.refresh()
        self._files.fetch_for(self._index, argument)

    def _fail_unless_mended(self, thrown: BaseException, restarts: int) -> bool:
        """Returns False if the call has lacked a file that is here now."""
        error = self._discard(thrown)
        try:
            if not self.is_silenced and self._files.mends(error, restarts):
                return False
        except Exception as lacking:
            error = lacking
        self._flush()
        self._report_failures("threw", error, 1)
        return True

    def _discard(self, error: BaseException) -> BaseException:
        # If this raises, the worker ends, since a later call must not find what this one has left.
        return self._volumes.discard(error) if self._volumes else error

    def _fail_to(self, verb: str, what: str, cause: Exception) -> None:
        error = SerializationError(f"{what} cannot be {verb}: {cause}")
        error.__cause__ = cause
        self._fail("unencodable", error)

    def _fail(self, cause: str, error: BaseException) -> None:
        error = self._discard(error)
        self._flush()
        self._report_failures(cause, error, 1)

    def _report_failures(self, cause: str, error: BaseException, count: int) -> None:
        payload = self._job.encode_error(error)
        drain_output()
        self._send_strays()
        for index in range(self._index, self._index + count):
            self._send({"type": "failure", "index": index, "cause": cause}, payload)
        self._index += count
        self._flushed_at = perf_counter()

    def _flush(self) -> None:
        results, elapsed = self._results, perf_counter() - self._flushed_at
        if not results or self.is_silenced:
            return
        self._results, self._sent_bytes, self._pending_bytes = [], self._sent_bytes + self._pending_bytes, 0
        # The daemon looks ten times a second, and would miss a call that goes over and returns in between.
        if self._job.terms.get("ramLimitMb") and _peak_mb() > self._job.terms["ramLimitMb"]:
            self._pipe.send({"type": "over-memory"})
            os.kill(os.getpid(), signal.SIGKILL)
        if self._volumes and self._awaits_files:
            self._awaits_files = False
            try:
                self._volumes.keep()
            except Exception as error:
                self._index -= len(results)
                return self._report_failures("threw", error, len(results))
        counts = {"start": self._index - len(results), "count": len(results), "elapsedMs": elapsed * 1000}
        drain_output()
        self._send_strays()
        self._send({"type": "results", **counts}, _cbor.dumps(results))
        self._flushed_at = perf_counter()

    def _flush_during_call(self) -> None:
        """The call goes no further, so what it has in the scratch folder is not left there."""
        self._is_in_call = True
        self._flush()

    def _send_strays(self) -> None:
        strays = self._job.paths.strays
        if not self._is_in_call and self.is_alone():
            strays.find_left()
        strays.send(self.id)

    def _hand_back(self) -> None:
        """It takes from the far end, so each input goes either to this or to the loop of calls."""
        with self._handing_back:
            end = self._end
            with suppress(IndexError):
                while True:
                    self._backlog.pop()
                    self._end -= 1
            if self._end < end:
                self._send({"type": "return", "from": self._end, "reason": "overrun"})

    def _send(self, fields: Message, payload: bytes = b"") -> None:
        if not self.is_silenced:
            self._pipe.send({**fields, "shard": self.id}, payload)
