from __future__ import annotations

import json
import numbers
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from ._current_link import current_link
from ._errors import CarriedStop, ConfigurationError
from ._files import folder_for_outputs, working_folder
from ._terminal import Terminal


def milliseconds(timeout: object, least: float, name: str = "timeout") -> float | None:
    if timeout is None or timeout == float("inf"):
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real) or not float(timeout) >= least:
        raise ConfigurationError(f"{name} must be a number of seconds, at least {least}; got {timeout!r}.")
    return float(timeout) * 1000


def gather_results(ranges: Iterable[tuple[int, list[Any]]]) -> list[Any]:
    results: list[Any] = []
    try:
        for start, values in ranges:
            results += [None] * (start - len(results))
            results[start : start + len(values)] = values
        return results
    except CarriedStop as carried:
        stop = carried.stop
    # Not in there, where it would have its carrier as its context.
    raise stop


class Job:
    """A detached job. The handle is only its id, so it can be an input or a result."""

    def __init__(self, id: str, api_key: str | None = None) -> None:
        if not isinstance(id, str):
            raise ConfigurationError(f"A job's id is a string; got {id!r}.")
        self.id = id.strip()
        self._api_key = api_key
        #: Given if `get` shows what the job prints: how many of its logs it has shown.
        self._logs_shown: int | None = None

    @classmethod
    def from_id(cls, id: str, api_key: str | None = None) -> Job:
        """Nothing is asked of the mesh until a method is called."""
        return cls(id, api_key)

    def get(
        self, timeout: float | None = None, return_exceptions: bool = False, files: str | os.PathLike[str] | None = None
    ) -> Any:
        """Waits for the job's results, in input order. If that takes over `timeout` seconds, the job goes on.

        `files` is the folder for what a job with `files` has written.
        """
        from ._values import unpack_results

        options = {
            "timeoutMs": milliseconds(timeout, least=0),
            "returnExceptions": return_exceptions,
            "files": folder_for_outputs(files),
        }
        outcome: dict[str, Any] = {}

        def ranges() -> Iterator[tuple[int, list[Any]]]:
            for event in events:
                if event["type"] == "results":
                    yield event["start"], unpack_results(event["start"], event["values"], return_exceptions)
                elif event["type"] == "done":
                    outcome.update(json.loads(event["value"]))
                else:
                    terminal.show(event)
                    if event["type"] == "log" and self._logs_shown is not None:
                        self._logs_shown += 1

        terminal = Terminal()
        order = {**self._order("get", options), "logsShown": self._logs_shown}
        try:
            with closing(current_link().converse(order)) as events:
                results = gather_results(ranges())
        finally:
            terminal.close(False)
        return results[0] if outcome["isSingle"] else results

    def status(self) -> dict[str, Any]:
        """As `burla-node jobs show --json` prints it: `state`, `done`, `failed`, `total` and more."""
        return dict(current_link().ask(self._order("status", {})))

    def logs(self) -> list[str]:
        """The lines that it has printed so far."""
        return [line["text"] for line in current_link().ask(self._order("logs", {}))]

    def cancel(self) -> None:
        current_link().ask(self._order("cancel", {}))

    def _order(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        return {
            "type": "job",
            "method": method,
            "job": self.id,
            "apiKey": self._api_key,
            "folder": working_folder(),
            "options": options,
        }

    def __reduce__(self) -> Any:
        # The key stays with the script.
        return Job, (self.id,)

    def __repr__(self) -> str:
        return f"Job({self.id!r})"
