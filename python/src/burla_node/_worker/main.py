"""The Python worker, which has one job loaded at a time. spec/worker.md describes what it speaks."""

from __future__ import annotations

import os
import queue
import site
import sys
import threading
import traceback
from typing import Any, NoReturn

from .. import _current_link, _volume
from .._call import running
from .._debug import debug_for, send_debug_lines_to
from .._errors import ConfigurationError
from .._frames import Message
from .loading import LoadedJob
from .output import redirect_output
from .pipe import NodeLink, Pipe
from .shard import ShardRun
from .shard_files import note_failure
from .volumes import CallVolumes

_debug = debug_for("worker")


def _no_volumes(*_: Any) -> NoReturn:
    raise ConfigurationError("this job was not seen to use volumes. Name `shared` or `volume` in the function.")


class Worker(NodeLink):
    """The function runs on the main thread, as signals and many libraries need. Another thread reads the pipe."""

    def __init__(self, pipe: Pipe) -> None:
        super().__init__(pipe)
        self._work: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._job: LoadedJob | None = None
        self._volumes: CallVolumes | None = None
        self._run: ShardRun | None = None
        self._cancelled: int | None = None
        self._turn = threading.Lock()

    def before_job(self) -> None:
        if self._volumes:
            self._volumes.commit()

    def serve(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        while True:
            self._do(self._work.get())

    def _do(self, message: Message) -> None:
        if message["type"] == "load":
            self._job = self._load(message)
        elif message["type"] == "unload":
            self._unload()
        else:
            self._run_shard(message)

    def _run_shard(self, shard: Message) -> None:
        with self._turn:
            if self._job is None or shard["shard"] == self._cancelled:
                return
            run = self._run = ShardRun(shard, self._job, self._pipe, self._volumes)
        run.run()
        self._run = None

    def _unload(self) -> None:
        """A job that is seen to have left something stays loaded. If that shows only afterwards, the process ends."""
        lasting = self._job.lasting_part() if self._job else "a job that has not loaded"
        if lasting or not self._job:
            _debug("this worker serves no other job, because of: %s", lasting)
            return self._pipe.send({"type": "unloaded", "clean": False})
        if not self._job.unload():
            _debug("this worker ends, since a package holds on to the code of its job")
            sys.exit(0)
        self._job = self._cancelled = None
        self._pipe.send({"type": "unloaded", "clean": True})

    def _load(self, terms: Message) -> LoadedJob | None:
        job = None
        running.node = terms["node"]
        try:
            self._volumes = CallVolumes(terms["volumes"], terms["paths"], self._pipe) if terms.get("volumes") else None
            _volume.in_worker = self._volumes.do if self._volumes else _no_volumes
            if self._volumes:
                self._volumes.open_mounted()
            project = self._volumes.project if self._volumes else None
            job = LoadedJob(terms, self._pipe, project)
            job.revive()
            if self._volumes and project:
                # What the user's modules have written as they were imported.
                self._volumes.commit()
        except BaseException as error:
            if job:
                note_failure(job.paths, error)
                job.paths.strays.send(None)
            reason = f"the function cannot be loaded: {type(error).__name__}: {error}"[:2000]
            thrown = job.encode_error(error) if job and hasattr(job, "packer") else b""
            self._pipe.send({"type": "load-failed", "reason": reason}, thrown)
            return None
        self._pipe.send({"type": "loaded"})
        return job

    def _listen(self) -> None:
        try:
            for message in self._pipe.messages():
                self._take(message)
        finally:
            os._exit(0)

    def _take(self, message: Message) -> None:
        kind = message["type"]
        if kind in ("load", "shard", "unload"):
            self._work.put(message)
        elif kind == "nested":
            self.deliver(message["payload"])
        elif kind == "volume" and self._volumes:
            self._volumes.receive(message["payload"])
        elif kind == "cancel":
            self._cancel(message["shard"])
        elif kind == "abort":
            os._exit(0)

    def _cancel(self, shard: int) -> None:
        """A running call cannot be stopped, so the daemon is told to replace this worker."""
        with self._turn:
            self._cancelled, run = shard, self._run
        is_running = run is not None and run.id == shard
        if run and is_running:
            run.is_silenced = True
        self._pipe.send({"type": "cancelled", "shard": shard, "settled": not is_running})


def main() -> None:
    pipe = Pipe()
    site.setquit()
    redirect_output(pipe)
    send_debug_lines_to(pipe.send_debug_line)
    worker = _current_link.in_worker = Worker(pipe)
    code = 1
    try:
        worker.serve()
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    # Threads that the function has left must not keep the process alive.
    os._exit(code)
