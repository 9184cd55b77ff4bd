"""Says, once for each, what of the user's modules is not on workers as it is in the script."""

from __future__ import annotations

from .._notices import notify_once
from .._own_modules import namespace_of
from .records import Record, read_source
from .slots import Slot


def _file_of(record: Record) -> str:
    return str(namespace_of(record.module).get("__file__"))


def tell_of_slot(module: str, slot: Slot, file: str, why: str) -> None:
    name = ".".join((module, *slot)).replace("<cell>", "")
    notify_once(
        f"workers have {name} as importing {file} leaves it, and not as the script has it: {why}. "
        "Set it up inside the function."
    )


def tell_of_edit(record: Record) -> None:
    notify_once(
        f"{_file_of(record)} has changed since it was imported, so workers may run statements that the script has not. "
        "Import burla_node before it, or start the script again."
    )


def tell_if_altered(record: Record) -> None:
    """Of a module that only a late input names, so that workers import its file."""
    is_edited = record.source is not None and read_source(_file_of(record)) != record.source
    if is_edited or record.set_by_script or record.changes():
        notify_once(
            f"only a late input names {_file_of(record)}, so workers import that file afresh, "
            f"and not as the script has it. Write `import {record.module.__name__}` in the function."
        )
