"""The arguments of `App.function` and `App.cls`, with Modal's names and units."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from .._errors import BurlaError, ConfigurationError
from .._job import milliseconds
from .._lacking import not_supported, refuse_arguments
from .._options import count_or_none, mounts_of, worker_options
from .._variables import variables_asked_for, variables_to_send
from .._volume import Volume
from .image import Image
from .schedules import Retries
from .secret import Secret


class Options(TypedDict, total=False):
    #: Default: the script's own environment. A string names a Docker image, in which the script's packages are too.
    image: Image | str | None
    env: Mapping[str, str | None] | Sequence[str] | None
    secrets: Sequence[Secret] | None
    #: Such as "A100", "A100-80GB", "H100:2" or "any". Of a list, any will do.
    gpu: str | int | Sequence[str] | None
    volumes: Mapping[Any, Volume] | None
    #: Of a request and a limit, the request counts.
    cpu: float | tuple[float, float] | None
    #: In MB. It is reserved, and is also the limit. Of a request and a limit, the limit counts.
    memory: float | tuple[float, float] | None
    min_containers: int | None
    max_containers: int | None
    buffer_containers: int | None
    #: In seconds.
    scaledown_window: float | None
    retries: int | Retries | None
    #: In seconds, for one attempt. Default: none.
    timeout: float | None
    single_use_containers: bool
    #: A worker is replaced after this many calls.
    max_inputs: int | None
    #: These ask for what is always so.
    serialized: bool
    include_source: bool | None
    allow_pickle: bool
    #: Calls work among the files of the script's working directory.
    files: bool | Sequence[str | os.PathLike[str]]
    #: Once it is deployed, nodes that run with `--http` serve it.
    http: bool
    grow: bool
    speculate: bool
    api_key: str | None


_WORDS = {"func_cpu": "cpu", "func_ram": "memory", "func_gpu": "gpu", "maxCallsPerWorker": "max_inputs"}


def in_modals_words(error: object) -> None:
    """The client's messages name the arguments of a map."""
    if isinstance(error, BurlaError) and len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (re.sub("|".join(_WORDS), lambda match: _WORDS[match[0]], error.args[0]),)


def _amount(name: str, given: Any, which: int, unit: str, least: float) -> float | None:
    value = given[which] if isinstance(given, (tuple, list)) and len(given) == 2 else given
    is_amount = isinstance(value, numbers.Real) and not isinstance(value, bool) and least <= float(value) < float("inf")
    if given is not None and not is_amount:
        raise ConfigurationError(f"{name} must be a number of {unit}, at least {least}; got {given!r}.")
    return None if given is None else float(value)


def _gpu_of(gpu: Any) -> Any:
    if gpu is None or isinstance(gpu, int):
        return gpu
    choices = list(gpu) if isinstance(gpu, (list, tuple)) else [gpu]
    matches = [isinstance(one, str) and re.fullmatch(r"([^:|]*\w[^:|]*)(?::([1-9]\d?))?", one) for one in choices]
    found = [match for match in matches if match]
    if not found or len(found) < len(choices):
        raise ConfigurationError(f'gpu must be a model such as "A100", "A100-80GB", "H100:2" or "any"; got {gpu!r}.')
    counts = {int(match[2] or 1) for match in found}
    if len(counts) > 1:
        raise not_supported("choice among GPUs of different counts", "Give each the same count.")
    models = [match[1] for match in found]
    return {"count": counts.pop(), "model": None if "any" in map(str.lower, models) else "|".join(models)}


def scaling_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given."""
    window = options.get("scaledown_window")
    scaling = {
        "minContainers": count_or_none("min_containers", options.get("min_containers"), 0),
        "maxContainers": count_or_none("max_containers", options.get("max_containers"), 1),
        "bufferContainers": count_or_none("buffer_containers", options.get("buffer_containers"), 0),
        "scaledownWindowMs": window if window == float("inf") else milliseconds(window, 0, "scaledown_window"),
    }
    if (scaling["minContainers"] or 0) > (scaling["maxContainers"] or float("inf")):
        raise ConfigurationError("min_containers must not be above max_containers.")
    return {name: value for name, value in scaling.items() if value is not None}


def _without_variables(options: Options) -> dict[str, Any]:
    memory, retries = _amount("memory", options.get("memory"), 1, "MB", 2), options.get("retries")
    if retries is not None and not isinstance(retries, Retries):
        # As with Modal, a count waits a second before each.
        retries = Retries(max_retries=retries, backoff_coefficient=1)
    image = options.get("image")
    worker = worker_options(
        func_cpu=_amount("cpu", options.get("cpu"), 0, "CPUs", 0.01),
        func_ram=memory and memory / 1024,
        func_gpu=_gpu_of(options.get("gpu")),
        image=image if isinstance(image, str) else None,
        grow=options.get("grow", False),
        api_key=options.get("api_key"),
        retries=retries.for_client if retries else 0,
        timeout=options.get("timeout"),
        speculate=options.get("speculate", False),
        files=options.get("files", False),
    )
    most_calls = (
        1 if options.get("single_use_containers") else count_or_none("max_inputs", options.get("max_inputs"), 1)
    )
    return {**worker, "maxCallsPerWorker": most_calls}


def checked(where: str, given: Mapping[str, Any]) -> Options:
    """All that can be told to be wrong is refused as the function is defined."""
    known = Options.__annotations__
    refuse_arguments(where, {name: value for name, value in given.items() if name not in known})
    options: Any = {name: value for name, value in given.items() if name in known and value is not None}
    if options.get("include_source") is False or options.get("allow_pickle") is False:
        raise not_supported("include_source=False or allow_pickle=False", "Code and values always travel as pickles.")
    if not isinstance(options.get("image", ""), (Image, str)):
        raise ConfigurationError(f"image must be an Image, or the name of a Docker image; got {options['image']!r}.")
    secrets = options.get("secrets", ())
    if not isinstance(secrets, (list, tuple)) or not all(isinstance(one, Secret) for one in secrets):
        raise ConfigurationError("secrets must be a list, such as [Secret.from_dict(...)].")
    mounts_of(options.get("volumes", {}))
    scaling_of(options)
    _without_variables(options)
    checked_options: Options = options
    return checked_options


def merged(earlier: Options, later: Options) -> Options:
    """Secrets and volumes add up."""
    options: Options = {**earlier, **later}
    options["secrets"] = [*(earlier.get("secrets") or ()), *(later.get("secrets") or ())]
    options["volumes"] = {**(earlier.get("volumes") or {}), **(later.get("volumes") or {})}
    return options


def for_workers(options: Options) -> Options:
    """For a handle that travels. The key stays behind, and a worker would look names up in its own variables."""
    kept: Options = {**options, "api_key": None, "min_containers": None}
    if isinstance(env := options.get("env"), (list, tuple)):
        kept["env"] = {name: os.environ[name] for name in env if name in os.environ}
    return kept


def for_client(options: Options, image_env: Mapping[str, str]) -> dict[str, Any]:
    """Without the autoscaler's."""
    secrets = [secret.read() for secret in options.get("secrets") or ()]
    env = {**image_env, **{name: value for one in secrets for name, value in one.items()}}
    env.update(variables_asked_for(options.get("env")))
    return {**_without_variables(options), "env": variables_to_send(env)}
