"""A worker's side of CSV: reading one stretch of a file, block by block, into batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import Tally
from dask_scalable.sources.formats.text.conversion import Converter
from dask_scalable.sources.formats.text.csv_parsing import (
    end_of_whole_rows,
    parse_as_text,
    parse_if_regular,
)
from dask_scalable.sources.formats.text.encodings import WESTERN, code_page_of
from dask_scalable.sources.formats.text.footers import without_remarks, without_total
from dask_scalable.sources.formats.text.layout import Layout
from dask_scalable.sources.formats.text.lines import (
    BYTE_ORDER_MARK,
    MAX_ROW_LENGTH,
    Stretch,
    text_errors,
)
from dask_scalable.sources.table import KeyedBatches, ReadOptions, with_tally

_BLOCK_CHARACTERS = 2**22


@dataclass(frozen=True)
class CsvStretch(Stretch):
    """Some lines of a CSV file, and all that is needed to read them."""

    layout: Layout
    converter: Converter
    may_be_western: bool  # whether UTF-8 is only a guess, since the first lines were plain ASCII

    def has_column(self, column: str) -> bool:
        """Tell whether the file's header has the column."""
        return column in self.layout.names

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Yield converted batches. Each carries what was counted since the one before."""
        wanted = set(self.converter.forms if reading.columns is None else reading.columns)
        columns = [column for column in self.layout.names if column in wanted]
        tally = Tally()
        with text_errors(self.file.name, self.key):
            for table in self._tables(columns, tally, code_words=reading.columns is not None):
                for texts in _at_least_one_batch(table, reading.batch_rows):
                    batch = with_tally(self._convert(texts, columns, tally), tally)
                    yield self.key, self.file.with_constants(batch, reading.columns)
                    tally.clear()

    def _convert(self, texts: pa.RecordBatch, columns: list[str], tally: Tally) -> pa.RecordBatch:
        if not columns:
            return texts.select([])  # keeps the number of rows
        arrays = [
            self.converter.convert(texts[column], column, self.file.name, tally)
            for column in columns
        ]
        return pa.record_batch(arrays, columns)

    def _tables(
        self, columns: Sequence[str], tally: Tally, *, code_words: bool
    ) -> Iterator[pa.Table]:
        """Parse each block. Once one has been irregular, the fast way is not tried again."""
        is_regular = True
        for block in self._blocks(tally):
            text = self._settle_encoding(block, tally)
            table = None
            if is_regular:
                table = parse_if_regular(
                    text, self.layout, self.converter, columns, code_words=code_words
                )
            if table is None:
                is_regular = False
                table, oddities = parse_as_text(text, self.layout, self.file.name)
                tally.update(oddities)
            yield table

    def _blocks(self, tally: Tally) -> Iterator[str]:
        """Yield the text of the stretch's rows, in blocks that each end with a row."""
        errors = "surrogateescape" if self.may_be_western else "strict"
        with self.open_text(errors) as stream:
            if not self.start:
                for _ in range(self.layout.n_lines_before_rows):
                    stream.readline()
            # Whole rows are held back until more follow, since they may end with the footer.
            held_rows = ""
            unfinished_row = ""
            while text := stream.read(_BLOCK_CHARACTERS):
                text = unfinished_row + text.lstrip(BYTE_ORDER_MARK)
                end = end_of_whole_rows(text, self.layout.delimiter)
                if held_rows and text[:end].strip():
                    yield held_rows
                    held_rows = ""
                held_rows += text[:end]
                unfinished_row = text[end:]
                if len(unfinished_row) > MAX_ROW_LENGTH:
                    break
            self._refuse_open_quote(unfinished_row)
            yield self._without_footer(held_rows + unfinished_row, tally)

    def _refuse_open_quote(self, last_row: str) -> None:
        """Raise if the text after the last whole row is more than a row without a line break."""
        is_closed = end_of_whole_rows(last_row + "\n", self.layout.delimiter) > len(last_row)
        if is_closed and len(last_row) <= MAX_ROW_LENGTH:
            return
        remedy = "Close it."
        if self.stop is not None:
            remedy = "If its values hold line breaks, give <<split=no>>."
        raise InputError(
            f"A quote in {self.file.name} stays open, at {last_row[:60]!r}. {remedy}",
            file=self.file.name,
        )

    def _without_footer(self, last_block: str, tally: Tally) -> str:
        """Remove closing remarks and a line of sums, if this stretch ends the file."""
        if self.stop is not None:
            return last_block
        rows = without_remarks(last_block, self.layout.delimiter)
        tally["footer", self.file.name] += int(len(rows) < len(last_block))
        return without_total(rows, self.layout, self.file.name)

    def _settle_encoding(self, block: str, tally: Tally) -> str:
        """Decode a block again in the Western code page, if it turns out not to be UTF-8."""
        if not self.may_be_western or block.isascii():
            return block
        content = block.encode(errors="surrogateescape")
        try:
            return content.decode()
        except UnicodeError:
            # Other code pages are told by their words, of which one block may have too few.
            if code_page_of(content) != WESTERN:
                raise
            tally[WESTERN, self.file.name] += 1
            return content.decode(WESTERN)


def _at_least_one_batch(table: pa.Table, batch_rows: int) -> list[pa.RecordBatch]:
    """Cut a table into batches. One without rows gives an empty batch, to carry the tally."""
    if batches := table.to_batches(batch_rows):
        return batches
    empty_columns: list[list[str]] = [[] for _ in table.schema]
    return [pa.record_batch(empty_columns, table.schema)]
