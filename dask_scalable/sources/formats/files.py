"""Join files of any one format into a table: their joint schema, and what they disagree on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.kinds import has_zone, kind_of, plain_type
from dask_scalable.sources.predictions import prediction_marks
from dask_scalable.sources.storage.changes import refuse_changed, refusing_changes
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.table import KeyedBatches, Piece, ReadOptions, Table


class FilePiece(Piece):
    """A piece of a file. No batch of it is handed on once the file has changed."""

    file: ListedFile

    @property
    def is_remote(self) -> bool:
        """Whether reading it waits for a store."""
        return self.file.is_remote

    @classmethod
    def read_many(cls, pieces: Sequence[Any], reading: ReadOptions) -> KeyedBatches:
        """Yield the batches of these pieces, in order."""
        for piece in pieces:
            yield from piece.while_unchanged(piece.batches(reading))

    def while_unchanged(self, batches: KeyedBatches) -> KeyedBatches:
        """Yield the batches, each only if the file is as planned after it was read."""
        with refusing_changes([self.file]):
            for key, batch in batches:
                refuse_changed([self.file])
                yield key, batch


class PlannedFile(NamedTuple):
    """What a format's reader learns of a file before the scan."""

    file: ListedFile
    schema: pa.Schema  # of the content, without the columns in the path
    pieces: Sequence[Piece]
    record: SourceFile  # what a model will remember of the file


# For one column: each type that it has, and the files in which it has that type.
_FilesByType = dict[pa.DataType, list[PlannedFile]]


class NothingReadable(InputError):
    """Every file of a table was skipped, for the reasons in `skipped`."""

    def __init__(self, message: str, skipped: Sequence[Note] = ()) -> None:
        super().__init__(message)
        self.skipped = skipped


class FileTable(Table):
    """A table in files, whose columns are matched by name.

    A subclass hands over, for each file, its plan or else the error that says why it has none.
    """

    listed_names: tuple[str, ...] = ()  # every file found, even if empty or unreadable

    def __init__(
        self, name: str, planned: Iterable[PlannedFile | InputError], skip_unreadable: bool
    ) -> None:
        self.name = name
        self._notes: list[Note] = []
        self._plans: list[PlannedFile] = []
        for outcome in planned:
            if isinstance(outcome, PlannedFile):
                self._plans.append(outcome)
            elif skip_unreadable:
                self.skipped += (Note.for_skipped_file(outcome),)
            else:
                raise outcome
        if not self._plans:
            raise _nothing_readable(name, self.skipped)

        self.files = tuple(plan.record for plan in self._plans)
        self._pieces = [piece for plan in self._plans for piece in plan.pieces]
        self._column_types = _types_by_column(self._plans)
        marks = prediction_marks(self._plans[0].schema)
        fields = [
            pa.field(column, _joint_type(list(files_by_type)), metadata=marks.get(column))
            for column, files_by_type in self._column_types.items()
        ]
        self.schema = pa.schema(fields, self._plans[0].schema.metadata)

    def pieces(self, rows: int) -> Sequence[Piece]:
        """Return the pieces of all files. The files decide their size, so `rows` is ignored."""
        return self._pieces

    def keep_pieces(self, wanted: Mapping[str, Sequence[int] | None]) -> None:
        """Leave only these files, and of each the pieces with these numbers, or with None all."""

        def is_wanted(piece: Piece) -> bool:
            file_name, number = piece.key
            if file_name not in wanted:
                return False
            numbers = wanted[file_name]
            return numbers is None or number in numbers

        self.files = tuple(record for record in self.files if record.location in wanted)
        self._pieces = [piece for piece in self._pieces if is_wanted(piece)]

    def add_note(self, note: Note) -> None:
        """Add a note to those that `check_columns` returns."""
        self._notes.append(note)

    def check_columns(self, columns: Sequence[str]) -> list[Note]:
        """Refuse columns whose kind differs between files, and note lesser differences."""
        notes = list(self._notes)
        for column in columns:
            files_by_type = self._column_types[column]
            _refuse_mixed_kinds(column, files_by_type)

            zone_uses = {has_zone(column_type) for column_type in files_by_type}
            if True in zone_uses and False in zone_uses:
                notes.append(Note.of("mixed_zones", columns=[column]))
            if lacking := self._files_lacking(column):
                notes.append(Note.of("absent_column", column, columns=[column], files=lacking))
        return notes

    def _files_lacking(self, column: str) -> list[str]:
        """Return the names of the files that have rows, but not this column."""
        plan_groups = self._column_types[column].values()
        if sum(len(plans) for plans in plan_groups) >= len(self._plans):
            return []
        having = {plan.file.name for plans in plan_groups for plan in plans}
        return [
            plan.file.name for plan in self._plans if plan.pieces and plan.file.name not in having
        ]


def _nothing_readable(name: str, skipped: Sequence[Note]) -> NothingReadable:
    """Return the error for a table without a readable file, with the first file's reason."""
    message = f"No file of {name} can be read."
    if skipped:
        first_reason = skipped[0].values[0]
        message += f" {first_reason}"
    return NothingReadable(message, skipped)


def _types_by_column(plans: Sequence[PlannedFile]) -> dict[str, _FilesByType]:
    """Return, for each column of any file, the types that the files give it."""
    column_types: dict[str, _FilesByType] = {}
    for alike_plans in _group_by_columns(plans):
        for column in _columns_of(alike_plans[0]):
            files_by_type = column_types.setdefault(column.name, {})
            files_by_type.setdefault(column.type, []).extend(alike_plans)

    for name, files_by_type in column_types.items():
        kinds = {kind_of(column_type) for column_type in files_by_type}
        if len(kinds) > 1:
            column_types[name] = _with_null_type_where_empty(name, files_by_type)
    return column_types


def _group_by_columns(plans: Sequence[PlannedFile]) -> list[list[PlannedFile]]:
    """Group the files that have the same columns and types, so that one can stand for all."""
    groups: dict[object, list[PlannedFile]] = {}
    for plan in plans:
        partition_names = [name for name, _ in plan.file.constants]
        signature = (*plan.schema.names, *plan.schema.types, *partition_names)
        groups.setdefault(signature, []).append(plan)
    return list(groups.values())


def _columns_of(plan: PlannedFile) -> list[pa.Field]:
    """Return a file's columns, and then those of its path. Refuse two of one name."""
    names = plan.schema.names
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"{plan.file.name} has two columns named {repeated!r}. Rename one.",
            column=repeated,
            file=plan.file.name,
        )
    path_columns = [
        pa.field(name, value.type) for name, value in plan.file.constants if name not in names
    ]
    return [*plan.schema, *path_columns]


def _with_null_type_where_empty(column: str, files_by_type: _FilesByType) -> _FilesByType:
    """Move the files in which the column has no values to the null type.

    Writers give a column without values any type they like.
    """
    regrouped: _FilesByType = {}
    for written_type, plans in files_by_type.items():
        for plan in plans:
            is_empty = all(_is_all_null(piece, column) for piece in plan.pieces)
            column_type = pa.null() if is_empty else written_type
            regrouped.setdefault(column_type, []).append(plan)
    return regrouped


def _is_all_null(piece: Piece, column: str) -> bool:
    value_range = piece.range_of(column)
    return value_range is not None and value_range.low is None


def _joint_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """Return a type that holds the values of all these, or failing that the first real one."""
    if len(types) == 1:
        return types[0]
    try:
        # Arrow unifies only schemas, so each type is wrapped in one.
        schemas = [pa.schema([("only", plain_type(column_type))]) for column_type in types]
        return pa.unify_schemas(schemas, promote_options="permissive").field("only").type
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return next(column_type for column_type in types if column_type != pa.null())


def _refuse_mixed_kinds(column: str, files_by_type: _FilesByType) -> None:
    """Refuse a column that holds, say, numbers in one file and text in another."""
    type_by_kind = {kind_of(column_type): column_type for column_type in files_by_type}
    type_by_kind.pop("empty", None)
    if len(type_by_kind) <= 1:
        return
    first_type, second_type, *_ = type_by_kind.values()
    first_file = files_by_type[first_type][0].file.name
    second_file = files_by_type[second_type][0].file.name
    raise InputError(
        f"Column {column!r} is {first_type} in {first_file} but {second_type} in {second_file}. "
        f"Rewrite one of the files, or leave the column out with <<exclude={column}>>.",
        column=column,
        file=first_file,
    )
