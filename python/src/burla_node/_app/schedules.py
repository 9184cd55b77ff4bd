"""When a deployed function runs by itself, and how a call is tried again."""

from __future__ import annotations

import numbers
from typing import Any

from .._errors import ConfigurationError
from .._job import milliseconds
from .._lacking import not_supported
from .._options import count_of


class Cron:
    """At the times of a cron line, such as "0 6 * * *"."""

    def __init__(self, cron_string: str, timezone: str = "UTC") -> None:
        if not isinstance(cron_string, str) or not isinstance(timezone, str):
            raise ConfigurationError(f'Cron takes a line such as "0 6 * * *", and a time zone; got {cron_string!r}.')
        self.for_client: dict[str, Any] = {"cron": cron_string, "timezone": timezone}


class Period:
    """At this interval, counted from the deployment."""

    def __init__(
        self,
        *,
        years: int = 0,
        months: int = 0,
        weeks: float = 0,
        days: float = 0,
        hours: float = 0,
        minutes: float = 0,
        seconds: float = 0,
    ) -> None:
        if years or months:
            raise not_supported("Period of months or years", 'Use a Cron, such as Cron("0 0 1 * *") for each month.')
        parts = {604_800: weeks, 86_400: days, 3600: hours, 60: minutes, 1: seconds}
        if not all(isinstance(count, numbers.Real) for count in parts.values()):
            raise ConfigurationError("Period takes numbers, as in Period(hours=6).")
        total = milliseconds(sum(unit * count for unit, count in parts.items()), least=1, name="A Period")
        self.for_client: dict[str, Any] = {"everyMs": total and round(total)}


class Retries:
    """Further attempts after an exception or a time-out. The delays are in seconds."""

    def __init__(
        self, *, max_retries: int, backoff_coefficient: float = 2.0, initial_delay: float = 1.0, max_delay: float = 60.0
    ) -> None:
        if not isinstance(backoff_coefficient, numbers.Real) or not backoff_coefficient >= 1:
            raise ConfigurationError(f"backoff_coefficient must be at least 1; got {backoff_coefficient!r}.")
        self.for_client: dict[str, Any] = {
            "maxRetries": count_of("retries", max_retries, 0),
            "backoffCoefficient": float(backoff_coefficient),
            "initialDelayMs": milliseconds(initial_delay, least=0, name="initial_delay"),
            "maxDelayMs": milliseconds(max_delay, least=0, name="max_delay"),
        }
