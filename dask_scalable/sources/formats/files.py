"""A table in files of any format: their joint schema, and what they disagree on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.kinds import has_zone, kind_of, plain_type
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.table import Piece, Table


class PlannedFile(NamedTuple):
    file: File
    schema: pa.Schema
    pieces: Sequence[Piece]
    record: SourceFile


class NothingReadable(InputError):
    def __init__(self, message: str, skipped: Sequence[Note] = ()) -> None:
        super().__init__(message)
        self.skipped = skipped


class FileTable(Table):
    listed: tuple[str, ...] = ()  # every file found, even if empty or unreadable

    def __init__(
        self, name: str, planned: Iterable[PlannedFile | InputError], skip_unreadable: bool
    ) -> None:
        self.name, self._planned, self._notes = name, list[PlannedFile](), list[Note]()
        for entry in planned:
            if isinstance(entry, PlannedFile):
                self._planned.append(entry)
            elif skip_unreadable:
                self.skipped += (Note.skipped(entry),)
            else:
                raise entry
        if not self._planned:
            raise NothingReadable(
                " ".join(
                    [
                        f"No file of {name} can be read.",
                        *(str(note.values[0]) for note in self.skipped[:1]),
                    ]
                ),
                self.skipped,
            )
        self.files = tuple(entry.record for entry in self._planned)
        self._pieces = [piece for entry in self._planned for piece in entry.pieces]
        self._types = self._types_by_column()
        joint = [
            pa.field(column, _joint_type(list(types))) for column, types in self._types.items()
        ]
        self.schema = pa.schema(joint, self._planned[0].schema.metadata)

    def _types_by_column(self) -> dict[str, dict[pa.DataType, list[PlannedFile]]]:
        alike: dict[object, list[PlannedFile]] = {}
        for entry in self._planned:
            alike.setdefault(
                (
                    *entry.schema.names,
                    *entry.schema.types,
                    *(name for name, _ in entry.file.constants),
                ),
                [],
            ).append(entry)
        types: dict[str, dict[pa.DataType, list[PlannedFile]]] = {}
        for first, *others in alike.values():
            names = first.schema.names
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise InputError(
                    f"{first.file.name} has two columns named {twice!r}. Rename one.",
                    column=twice,
                    file=first.file.name,
                )
            in_path = [
                pa.field(name, value.type)
                for name, value in first.file.constants
                if name not in names
            ]
            for column in [*first.schema, *in_path]:
                types.setdefault(column.name, {}).setdefault(column.type, []).extend(
                    [first, *others]
                )
        for name, found in types.items():
            if len({kind_of(kind) for kind in found}) > 1:
                # Writers give a column without values any type they like.
                types[name] = {}
                for kind, entries in found.items():
                    for entry in entries:
                        types[name].setdefault(
                            pa.null() if self._is_empty(entry, name) else kind, []
                        ).append(entry)
        return types

    def _is_empty(self, entry: PlannedFile, column: str) -> bool:
        return all(
            (known := piece.range_of(column)) is not None and known.low is None
            for piece in entry.pieces
        )

    def pieces(self, rows: int) -> Sequence[Piece]:
        return self._pieces

    def keep(self, wanted: Mapping[str, Sequence[int] | None]) -> None:
        """Leave only these files, and of each the pieces with these numbers, or with None all."""
        self.files = tuple(record for record in self.files if record.location in wanted)
        self._pieces = [
            piece
            for piece in self._pieces
            if (name := piece.key[0]) in wanted
            if (numbers := wanted[name]) is None or piece.key[1] in numbers
        ]

    def check(self, columns: Sequence[str]) -> list[Note]:
        notes = list(self._notes)
        for name in columns:
            kinds = {
                kind_of(found): (found, entries[0]) for found, entries in self._types[name].items()
            }
            kinds.pop("empty", None)
            if len(kinds) > 1:
                (one, first), (other, second) = list(kinds.values())[:2]
                raise InputError(
                    f"Column {name!r} is {one} in {first.file.name} but {other} in {second.file.name}. "
                    f"Rewrite one of the files, or leave the column out with <<exclude={name}>>.",
                    column=name,
                    file=first.file.name,
                )
            if len(set(map(has_zone, self._types[name])) - {None}) > 1:
                notes.append(Note.of("mixed_zones", columns=[name]))
            if sum(map(len, self._types[name].values())) < len(self._planned):
                having = {
                    entry.file.name for entries in self._types[name].values() for entry in entries
                }
                if lacking := [
                    e.file.name for e in self._planned if e.pieces and e.file.name not in having
                ]:
                    notes.append(Note.of("absent_column", name, columns=[name], files=lacking))
        return notes

    def note(self, note: Note) -> None:
        self._notes.append(note)


def _joint_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """One that holds all files' values, where there is one."""
    if len(types) == 1:
        return types[0]
    try:
        schemas = [pa.schema([("only", plain_type(found))]) for found in types]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return next(found for found in types if found != pa.null())
