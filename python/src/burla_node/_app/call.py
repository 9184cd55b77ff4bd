from __future__ import annotations

from typing import Any, Generic, TypeVar

from .. import _current_link
from .._aio import BothWays, both_ways
from .._call import running
from .._errors import BurlaError
from .._job import Job
from .._lacking import add_lacking_members, refuse_arguments
from .options import in_modals_words

R = TypeVar("R", covariant=True)


def _from_id(function_call_id: str, api_key: str | None = None, **others: Any) -> FunctionCall[Any]:
    """Nothing is asked of the mesh until a method is called."""
    refuse_arguments("FunctionCall.from_id", others)
    return FunctionCall(function_call_id, api_key)


def _gather(*function_calls: FunctionCall[Any]) -> list[Any]:
    """Waits for all, and returns their results in their order."""
    for call in function_calls:
        if not isinstance(call, FunctionCall):
            raise TypeError(f"gather takes calls, as in gather(*calls); got a {type(call).__name__}")
    return [call.get() for call in function_calls]


class FunctionCall(Generic[R]):
    """A spawned call, or map. It is only its id, so it can be an input or a result, and any script can read it."""

    from_id = BothWays(_from_id)
    gather = BothWays(_gather)

    def __init__(self, object_id: str, api_key: str | None = None, shows_output: bool = False) -> None:
        self._job = Job(object_id, api_key)
        self._job._logs_shown = 0 if shows_output else None
        #: As `burla-node jobs` and `Job.from_id` take it too.
        self.object_id = self._job.id

    @both_ways
    def get(self, /, timeout: float | None = None, *, files: Any = None, **others: Any) -> R:
        """Raises `TimeoutError` after `timeout` seconds, and the call goes on. `files` is a folder for outputs."""
        refuse_arguments("FunctionCall.get", others)
        try:
            result: R = self._job.get(timeout, files=files)
        except BurlaError as error:
            in_modals_words(error)
            raise
        return result

    @both_ways
    def cancel(self, /, **others: Any) -> None:
        refuse_arguments("FunctionCall.cancel", others)
        self._job.cancel()

    @both_ways
    def num_inputs(self) -> int:
        return int(self._job.status()["total"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionCall) and other.object_id == self.object_id

    def __hash__(self) -> int:
        return hash(self.object_id)

    def __reduce__(self) -> Any:
        # The key stays with the script.
        return FunctionCall, (self.object_id,)

    def __repr__(self) -> str:
        return f"FunctionCall({self.object_id!r})"


add_lacking_members(FunctionCall, has_id=True)


def is_local() -> bool:
    """False in a worker."""
    return _current_link.in_worker is None


def current_function_call_id() -> str | None:
    """Inside a spawned call, the id of its `FunctionCall`. Inside any other, that of its pool."""
    call = running.get()
    return None if call.input_index is None else call.job_id


def current_input_id() -> str | None:
    call = running.get()
    return None if call.input_index is None else f"{call.job_id}-{call.input_index if call.part_job else call.index}"
