"""The Python worker, which has one job loaded at a time. spec/worker.md describes what it speaks."""

from __future__ import annotations

import os
import queue
import site
import sys
import threading
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from .. import _current_link, _volume
from .._call import Running
from .._debug import debug_for, send_debug_lines_to
from .._errors import ConfigurationError
from .._frames import Message
from .loading import LoadedJob
from .output import redirect_output, settle_output
from .pipe import NodeLink, Pipe
from .shard import ShardRun
from .shard_files import note_failure
from .volumes import CallVolumes

if TYPE_CHECKING:
    from asyncio import Task
    from concurrent.futures import Executor

_debug = debug_for("worker")


def _no_volumes(*_: Any) -> NoReturn:
    raise ConfigurationError("this job was not seen to use volumes. Name `shared` or `volume` in the function.")


class Worker(NodeLink):
    """The function runs on the main thread, as signals and many libraries need. Another thread reads the pipe."""

    def __init__(self, pipe: Pipe) -> None:
        super().__init__(pipe)
        self._work: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._job: LoadedJob | None = None
        self._is_class = False
        self._volumes: CallVolumes | None = None
        #: By shard, from its arrival until it has ended. `_turn` guards it and `_graces`.
        self._runs: dict[int, ShardRun] = {}
        #: For each of those that has been cancelled and not yet answered for: what says so if it does not end in time.
        self._graces: dict[int, threading.Timer] = {}
        self._turn = threading.Lock()
        #: Given if calls run side by side.
        self._threads: Executor | None = None

    def before_job(self) -> None:
        if self._volumes:
            self._volumes.commit()

    def serve(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        while True:
            self._do(self._work.get())

    def _do(self, message: Message) -> None:
        if message["type"] == "load":
            self._load(message)
        elif message["type"] == "unload":
            self._unload()
        elif message["type"] == "abort":
            self._exit()
        else:
            self._run(message.pop("run"))

    def _begin(self, shard: Message, job: LoadedJob) -> None:
        if job.service:
            from .pool_shard import BatchRun, PoolShardRun

            of_pool = (BatchRun if job.terms.get("batch") else PoolShardRun)(shard, job, self._pipe, self._volumes)
        run = of_pool if job.service else ShardRun(shard, job, self._pipe, self._volumes)
        with self._turn:
            self._runs[run.id] = run
        if self._threads is None:
            return self._work.put({"type": "shard", "run": run})
        run.is_alone = lambda: len(self._runs) == 1
        if of_pool.is_async:
            job.loop.start(run.run_as_task(), run.id, lambda task: self._on_task_done(run, task))
        else:
            self._threads.submit(_ending_process_on_error, lambda: self._run(run))

    def _run(self, run: ShardRun) -> None:
        run.run()
        self._on_ended(run)

    def _on_task_done(self, run: ShardRun, task: Task[None]) -> None:
        if not task.cancelled():
            _ending_process_on_error(task.result)
        self._on_ended(run)

    def _on_ended(self, run: ShardRun) -> None:
        with self._turn:
            del self._runs[run.id]
        self._answer_cancel(run.id, is_settled=True)

    def _unload(self) -> None:
        """A job that is seen to have left something stays loaded. If that shows only afterwards, the process ends."""
        lasting = self._job.lasting_part() if self._job else "a job that has not loaded"
        if lasting or not self._job:
            _debug("this worker serves no other job, because of: %s", lasting)
            return self._pipe.send({"type": "unloaded", "clean": False})
        if not self._job.unload():
            _debug("this worker ends, since a package holds on to the code of its job")
            sys.exit(0)
        self._job = None
        self._pipe.send({"type": "unloaded", "clean": True})

    def _load(self, terms: Message) -> None:
        job = None
        Running.node = terms["node"]
        is_concurrent = bool(terms.get("concurrent"))
        step = "the function cannot be loaded:"
        try:
            given = terms.get("volumes")
            self._volumes = CallVolumes(given, terms["paths"], self._pipe, is_concurrent) if given else None
            _volume.in_worker = self._volumes.do if self._volumes else _no_volumes
            if self._volumes:
                self._volumes.open_mounted()
            project = self._volumes.project if self._volumes else None
            job = LoadedJob(terms, self._pipe, project)
            with _current_link.loading_code():
                job.revive()
            step = "its start has raised"
            if job.service:
                job.service.enter(job.loop.finish)
                settle_output()
            if self._volumes and (project or job.service):
                # What the user's modules have written as they were imported, and what `enter` has.
                self._volumes.commit()
        except BaseException as error:
            return self._fail_to_load(job, f"{step} {type(error).__name__}: {error}", error)
        self._job = job
        if is_concurrent:
            from concurrent.futures import ThreadPoolExecutor

            # The node keeps to the limit. A thread is made only when all others are busy.
            self._threads = ThreadPoolExecutor(max_workers=sys.maxsize)
            job.loop.prepare()
        self._pipe.send({"type": "loaded"})
        if is_concurrent:
            job.loop.serve()

    def _fail_to_load(self, job: LoadedJob | None, reason: str, error: BaseException) -> None:
        thrown = b""
        if job:
            reason += f". {hint}" if (hint := job.hint_for(error)) else ""
            note_failure(job.paths, error)
            job.paths.strays.send(None)
            try:
                thrown = job.encode_error(error)
            except ImportError as lacking:
                _debug("cannot pickle why a job has not loaded: %s", lacking)
        self._pipe.send({"type": "load-failed", "reason": reason[:2000]}, thrown)

    def _exit(self) -> NoReturn:
        """Nobody waits for the result of a class's `exit`, so an error is printed."""
        job = self._job
        try:
            if job and job.service:
                job.service.exit(job.loop.finish)
                self.before_job()
        except BaseException as error:
            text = job.traceback_of(error) if job else ""
            print(f"burla-node: exit failed on {Running.node}:\n{text}", end="", file=sys.stderr)
        settle_output()
        os._exit(0)

    def _listen(self) -> None:
        try:
            for message in self._pipe.messages():
                self._take(message)
        finally:
            os._exit(0)

    def _take(self, message: Message) -> None:
        kind = message["type"]
        if kind == "shard" and self._job:
            self._begin(message, self._job)
        elif kind in ("load", "unload"):
            self._is_class = bool(message.get("isClass"))
            self._work.put(message)
        elif kind == "nested":
            self.deliver(message["payload"])
        elif kind == "volume" and self._volumes:
            self._volumes.receive(message["payload"])
        elif kind == "cancel":
            self._cancel(message["shard"], message["graceMs"] / 1000)
        elif kind == "abort":
            self._abort(message)

    def _abort(self, message: Message) -> None:
        if not self._is_class:
            os._exit(0)
        with self._turn:
            runs = list(self._runs.values())
        for run in runs:
            run.is_silenced = True
        # The daemon may answer a shard's last report before that shard has been taken out of `_runs`.
        if any(run.has_calls_left for run in runs):
            return threading.Thread(target=self._exit, daemon=True).start()
        # On the thread that has run `enter`, as a connection to SQLite needs.
        self._work.put(message)
        if self._job:
            self._job.loop.stop()

    def _cancel(self, shard: int, grace_seconds: float) -> None:
        """Only a task can be stopped. If another call goes on for too long, the daemon replaces this worker."""
        with self._turn:
            run = self._runs.get(shard)
            grace = self._graces[shard] = threading.Timer(grace_seconds, self._answer_cancel, (shard, False))
        if run is None or self._job is None:
            return self._answer_cancel(shard, is_settled=True)
        run.is_silenced = True
        self._job.loop.cancel(shard)
        grace.start()

    def _answer_cancel(self, shard: int, is_settled: bool) -> None:
        with self._turn:
            grace = self._graces.pop(shard, None)
        if grace:
            grace.cancel()
            self._pipe.send({"type": "cancelled", "shard": shard, "settled": is_settled})


def _ending_process_on_error(work: Callable[[], object]) -> None:
    try:
        work()
        return
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
    except BaseException:
        code = 1
        traceback.print_exc()
    # Threads that the function has left must not keep the process alive.
    os._exit(code)


def main() -> None:
    pipe = Pipe()
    site.setquit()
    redirect_output(pipe)
    send_debug_lines_to(pipe.send_debug_line)
    worker = _current_link.in_worker = Worker(pipe)
    _ending_process_on_error(worker.serve)
