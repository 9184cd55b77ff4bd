from __future__ import annotations

import contextlib
import inspect
from collections.abc import Mapping
from typing import Any

from .._current_link import current_link
from .._errors import BurlaError, ConfigurationError
from .._pool import Pool
from .code import code_of
from .definition import Served, refuse_generator
from .options import in_modals_words, scaling_of
from .placement import Deployed


def has_defaults(signature: inspect.Signature) -> bool:
    """Whether it can be called with no arguments."""
    try:
        signature.bind()
    except TypeError:
        return False
    return True


def _served_for(subject: Any, deployed: Deployed, is_scheduled: bool) -> Served:
    spec = subject.__burla__
    # Callers may never ask for the instance with the default parameters, so only workers that are to be warm load it.
    is_entered_early = isinstance(subject, type) and has_defaults(spec.signature)
    is_entered_early = is_entered_early and (
        not spec.signature.parameters or spec.definition.options.get("min_containers")
    )
    served = Served(subject, ((), {}) if is_entered_early else None)
    served.deployed, served.is_deployed, served.is_scheduled = deployed, True, is_scheduled
    return served


def _refuse_generators(subject: Any) -> None:
    spec = subject.__burla__
    if not isinstance(subject, type):
        return refuse_generator(spec.raw, spec.definition.name)
    for method in spec.methods:
        refuse_generator(spec.raw_of(method), f"{spec.definition.name}.{method}")


def deploy(app: str | None, subjects: list[Any], is_whole: bool, overrides: Mapping[str, Any] | None = None) -> None:
    """`overrides` may have `http` and `schedule`, as the client takes them."""
    if not app:
        raise ConfigurationError('An app needs a name to be deployed, as in App("study").')
    if not subjects:
        raise ConfigurationError(f"The app {app} has no function or class to deploy.")
    for subject in subjects:
        _refuse_generators(subject)
    definitions = [subject.__burla__.definition for subject in subjects]
    deployed = Deployed(app, frozenset((one.app, one.name) for one in definitions))
    link, members = current_link(), []
    with contextlib.ExitStack() as pools:
        try:
            for subject, definition in zip(subjects, definitions):
                options = {
                    "http": bool(definition.options.get("http")),
                    "schedule": definition.schedule,
                    **(overrides or {}),
                }
                is_class = isinstance(subject, type)
                if options["schedule"] and (is_class or not has_defaults(inspect.signature(subject))):
                    raise ConfigurationError(
                        f"{definition.name} cannot have a schedule, which calls a function with no arguments."
                    )
                served = _served_for(subject, deployed, is_scheduled=options["schedule"] is not None)
                pool = Pool(link, code_of(served, definition, [], {}).order, is_class)
                pools.callback(pool.close, waits=False)
                member = {"name": f"{app}.{definition.name}", "pool": pool.id, "options": options}
                methods = list(subject.__burla__.methods) if is_class else None
                members.append({**member, "methods": methods, "scaling": scaling_of(definition.options)})
            api_key = definitions[0].options.get("api_key")
            link.ask({"type": "deploy", "app": app, "members": members, "isWhole": is_whole, "apiKey": api_key})
        except BurlaError as error:
            in_modals_words(error)
            raise
