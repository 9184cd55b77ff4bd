from __future__ import annotations

from contextvars import ContextVar
from typing import NamedTuple

from ._errors import ConfigurationError


class CurrentCall(NamedTuple):
    job_id: str
    input_index: int
    attempt: int
    node: str


class Running:
    """A worker keeps these up to date. They are plain attributes, since that is done for every call."""

    job_id = ""
    #: Given if the call's job is not the one that the worker has loaded, as with a detached job.
    part_job: str | None = None
    node = ""
    attempt = 1
    #: Among the inputs of its job; None between calls.
    input_index: int | None = None
    #: In the numbering of the job's owner.
    index = 0
    shard: int | None = None


#: Calls that run side by side each set one of their own.
running: ContextVar[Running] = ContextVar("running", default=Running())  # noqa: B039


def current_call() -> CurrentCall:
    """Which input this is, on which attempt and node. Only inside a mapped function."""
    call = running.get()
    if call.input_index is None:
        raise ConfigurationError("current_call() works only inside a function that a node is running.")
    return CurrentCall(call.job_id, call.input_index, call.attempt, call.node)
