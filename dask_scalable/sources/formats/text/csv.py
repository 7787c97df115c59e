"""A table in CSV files, planned from their first lines. Workers read them in stretches."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import join_names
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.files import PlannedFile
from dask_scalable.sources.formats.text.conversion import Converter
from dask_scalable.sources.formats.text.converted_table import ConvertedTable
from dask_scalable.sources.formats.text.csv_parsing import end_of_whole_rows, parse_as_text
from dask_scalable.sources.formats.text.csv_stretches import CsvStretch
from dask_scalable.sources.formats.text.footers import (
    ends_with_sums,
    without_remarks,
    without_total,
)
from dask_scalable.sources.formats.text.inference import infer_converter
from dask_scalable.sources.formats.text.layout import (
    UNNAMED_PREFIX,
    Layout,
    layout_of,
    text_of_rows,
)
from dask_scalable.sources.formats.text.lines import FileSample, read_heads
from dask_scalable.sources.storage.data_file import ListedFile

# The columns' forms are judged on about this many files at most.
_MAX_JUDGED_FILES = 128


class _CsvHead(NamedTuple):
    """What the start of one file shows."""

    sample: FileSample
    layout: Layout
    rows: pa.Table  # the sample's whole rows, as text


class CsvTable(ConvertedTable):
    """CSV files. Each has a layout of its own, but a column has one form in all of them."""

    def __init__(self, name: str, files: Sequence[ListedFile], settings: ReadingSettings) -> None:
        outcomes = read_heads(files, settings.encoding, partial(_parse_head, settings=settings))
        heads = [outcome for outcome in outcomes if isinstance(outcome, _CsvHead)]
        samples = [head.sample for head in heads]

        texts = _texts_by_column(heads)
        is_whole = len(heads) < _MAX_JUDGED_FILES and all(sample.is_whole for sample in samples)
        delimiter = heads[0].layout.delimiter if heads else ","
        converter = infer_converter(texts, name, settings, is_whole=is_whole, delimiter=delimiter)

        plan = partial(
            _plan_file, converter=converter, spare_columns=_spare_columns(texts), settings=settings
        )
        planned = (plan(head) if isinstance(head, _CsvHead) else head for head in outcomes)
        super().__init__(name, planned, settings, samples=samples, head=texts, converter=converter)

        layouts = {head.sample.file.name: head.layout for head in heads}
        for note in _notes_on_layouts(layouts):
            self.add_note(note)


def _parse_head(sample: FileSample, settings: ReadingSettings) -> _CsvHead:
    """Find a file's layout and first rows. Sums are recognised only if the sample is all of it."""
    file_name = sample.file.name
    layout = layout_of(sample.text, file_name, settings)
    text = text_of_rows(sample.text, layout)
    if sample.is_whole:
        text = without_remarks(text, layout.delimiter)
        if layout.total_row in ("auto", "skip") and ends_with_sums(text, layout, file_name):
            layout = layout._replace(total_row="sums")
        text = without_total(text, layout, file_name)
    else:
        text = text[: end_of_whole_rows(text, layout.delimiter)]
    return _CsvHead(sample, layout, parse_as_text(text, layout, file_name).table)


def _texts_by_column(heads: Sequence[_CsvHead]) -> dict[str, pa.Array]:
    """Join the first rows of files from all over the table, and of the first with each column."""
    stride = len(heads) // _MAX_JUDGED_FILES + 1
    chunks: dict[str, list[pa.Array]] = {}
    for position, head in enumerate(heads):
        for column, texts in zip(head.layout.names, head.rows.columns, strict=True):
            if column not in chunks or position % stride == 0:
                chunks.setdefault(column, []).extend(texts.chunks)
    return {
        column: pa.chunked_array(arrays, pa.string()).combine_chunks()
        for column, arrays in chunks.items()
    }


def _spare_columns(texts_by_column: Mapping[str, pa.Array]) -> set[str]:
    """Return the columns with neither name nor values, as a delimiter at each line's end makes."""
    return {
        column
        for column, texts in texts_by_column.items()
        if column.startswith(UNNAMED_PREFIX) and texts.null_count == len(texts)
    }


def _plan_file(
    head: _CsvHead, converter: Converter, spare_columns: Collection[str], settings: ReadingSettings
) -> PlannedFile:
    """Return a file's schema and stretches. It stays whole if its first values hold line breaks."""
    sample = head.sample
    columns = [column for column in head.layout.names if column not in spare_columns]
    schema = pa.schema([(column, converter.forms[column].type) for column in columns])

    is_taken_for_utf8 = settings.encoding is None and sample.encoding == "utf-8"
    make_stretch = partial(
        CsvStretch,
        layout=head.layout,
        converter=converter,
        may_be_western=is_taken_for_utf8 and sample.content.isascii(),
    )
    may_split = settings.split == "yes" and not _has_line_breaks(head.rows)
    stretches = sample.cut_file(make_stretch, len(head.rows), may_split=may_split)
    return PlannedFile(sample.file, schema, stretches, sample.record)


def _has_line_breaks(rows: pa.Table) -> bool:
    return any(pc.any(pc.match_substring(column, "\n")).as_py() for column in rows.columns)


def _notes_on_layouts(layouts: Mapping[str, Layout]) -> list[Note]:
    """Return notes on the titles, units and sums that are skipped. `layouts` is by file name."""
    notes = []
    if titled_files := [file for file, layout in layouts.items() if layout.title]:
        title = layouts[titled_files[0]].title
        example = join_names((repr(line[:40]) for line in title), 2)
        notes.append(Note.of("title", example, files=titled_files))
    if files_with_units := [file for file, layout in layouts.items() if layout.units]:
        units = layouts[files_with_units[0]].units
        example = join_names((repr(unit[:20]) for unit in units), 6)
        notes.append(Note.of("units_row", example, files=files_with_units))
    if summed_files := [file for file, layout in layouts.items() if layout.total_row == "sums"]:
        notes.append(Note.of("total_row", files=summed_files))
    return notes
