"""The parts of a manifest that models and checkpoints share: columns, settings, notes and history.

A reader converts each value to its type, so that a damaged file fails here and not later.
"""

from collections.abc import Callable
from typing import Any

from dask_scalable.history import Change, EarlyStop, History, Round
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.store.archive import CorruptFile, Entry
from dask_scalable.store.columns import read_column, write_column

_VERSION_1_VARIANCE_FLOOR = 1e-6


def read_optional(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Convert a value that may be null. One that is null, zero or empty stays as it is."""
    return convert(value) if value else value


def schema_entry(schema: Schema) -> Entry:
    """Return the keys of a manifest that describe the columns."""
    return {
        "columns": [write_column(column) for column in schema.columns],
        "weight": schema.weight,
        "key": schema.key,
        "captions": schema.captions,
    }


def read_schema(entry: Entry) -> Schema:
    """Read what `schema_entry` wrote. Version 1 has no key and no captions."""
    schema = Schema(
        columns=tuple(map(read_column, entry["columns"])),
        weight=read_optional(entry["weight"], str),
        key=read_optional(entry.get("key"), str),
        captions=tuple(map(str, entry.get("captions", ()))),
    )
    if not schema.columns or len(set(schema.names)) < len(schema.columns):
        raise CorruptFile("its columns have no names of their own")
    for ruler in schema.rulers:
        if not {*ruler.columns, *ruler.stand_ins} <= set(schema.columns):
            raise CorruptFile("a ruler lacks a column")
    return schema


def read_settings(keywords: Entry, manifest: Entry) -> Settings:
    """Read settings from their flat keywords, less those that version 1 stored without need."""
    if manifest["version"] == 1:
        # It stored a variance floor even without a mixture.
        has_mixture = "em" in keywords["algorithm"]
        if not has_mixture and keywords["variance_floor"] == _VERSION_1_VARIANCE_FLOOR:
            keywords = keywords | {"variance_floor": None}
        # It stored missing values that only text files had used.
        has_text_files = any(file["rows"] is None for file in manifest["files"])
        if not has_text_files:
            keywords = keywords | {"missing_values": None}
    return Settings.of(keywords)


def read_notes(entries: list[Any], code_of_text: str = "text") -> tuple[Note, ...]:
    """Read a list of notes. Version 1 has them as text, and those get the code `code_of_text`."""
    notes = []
    for entry in entries:
        if isinstance(entry, str):
            note = Note.of(code_of_text, entry)
        else:
            code, values, columns, files = entry
            note = Note.of(code, *values, columns=map(str, columns), files=map(str, files))
        # This raises for a note that cannot be put into words.
        str(note)
        notes.append(note)
    return tuple(notes)


def read_rounds(entries: list[list[Any]]) -> list[Round]:
    """Read a list of [rows, energy, movement], in which the movement may be null."""
    return [
        Round(int(rows), float(energy), None if movement is None else float(movement))
        for rows, energy, movement in entries
    ]


def read_history(entry: Entry) -> History:
    """Read the rounds, the changes of settings, any early stop, and what was skipped."""
    changes = [Change(int(number), dict(settings)) for number, settings in entry["changes"]]
    stop = None
    if entry["stop"]:
        stop = EarlyStop(reason=str(entry["stop"][0]), share=read_optional(entry["stop"][1], float))
    return History(
        rounds=read_rounds(entry["rounds"]),
        changes=changes,
        stop=stop,
        skipped=list(read_notes(entry["skipped"], code_of_text="skipped")),
    )
