"""Notes: what a job assumed, left out or doubts.

A note is a code with its values. It is stored so, and is put into words only when it is shown. In
a wording, {0} and {1} are the note's values, and <<name>> marks a setting (see `errors.py`).
"""

import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dask_scalable.errors import (
    DataWarning,
    InputError,
    join_names,
    spell_for_python,
    spell_for_shell,
)
from dask_scalable.escaping import printable

_MAX_FILES_LISTED = 3
# A warning points at the first caller outside these modules.
_INTERNAL_MODULES = ("dask_scalable.", "contextlib")

# These mean lost or doubtful data, and are warnings in Python.
_DATA_WORDINGS = {
    "left_out": "Left out, {0}: {columns}. Name a column in <<columns>> to use it.",
    "empty_columns": "Left out, as empty in every row: {columns}.",
    "absent_column": "Column {0!r} counts as missing in the files that lack it: {files}.",
    "ungrouped_rows": (
        "{0:.2%} of the rows are in no group of the exact answer, since their values are not in "
        "the model's sample. Group by bins, or build a cube."
    ),
    "empty_files": "Files of 0 bytes hold no rows: {files}.",
    "unconfirmed_metadata": (
        "Read as {files} describes it, the latest metadata in the Iceberg table's folder. Only the "
        "catalog knows whether that is current, and no failed commit. To be sure, give the "
        "metadata file that it names, or a table of pyiceberg."
    ),
    "iceberg_data": (
        "Read as plain files, though named like those of an Iceberg table: {files}. Deleted rows "
        "then count too. If the table keeps its metadata elsewhere, give its metadata file."
    ),
    "title": "Taken for a title in {files}, and skipped: {0}. <<skip_lines>> sets how many.",
    "leading_zeros": (
        "Read as numbers, in spite of leading zeros: {columns}. If they are codes, give "
        "<<categorical>>."
    ),
    "zeros_kept": (
        "Read as codes, for their leading zeros: {columns}. If one is an amount, name it in "
        "<<columns>>."
    ),
    "labels": (
        "Taken for labels, and so as categories: {columns}. If one is an amount, name it in "
        "<<columns>>."
    ),
    "order_unknown": (
        "Clustered without their order, since the first rows' list of levels lacks some: "
        "{columns}. Give every file the same levels."
    ),
    "blank_rows": "Skipped {0:,} lines that hold only delimiters.",
    "units_row": "Taken for units under the header of {files}, and skipped: {0}.",
    "total_row": (
        "Skipped the last line of {files}, which holds the sums of the others. <<total_row=keep>> "
        "keeps it."
    ),
    "footer": "Skipped the lines at the end of {files}, which are remarks and no rows.",
    "repeated_header": "Skipped lines that repeat the header: {0}.",
    "swallowed": (
        "Some quoted values span lines that look like rows: {0}. If a quote there is stray, "
        "remove or double it, or those rows are lost."
    ),
    "changed_unit": (
        "Column {0!r} has {1} here, but the model was fitted on {2}. Values are taken as they "
        "stand."
    ),
    "code_page": (
        "Read as {0}, since it is not UTF-8: {files}. If letters look wrong, give <<encoding>>."
    ),
    "error_values": "Spreadsheet errors such as #DIV/0! count as missing: {0}.",
    "codes": "Read as text, since some of their codes have letters: {columns}.",
    "na_as_code": (
        "NA is read as a code, since the other values are two capitals too: {columns}. If it "
        "means missing, give <<missing_values=NA>>."
    ),
    "affixes": "Read as numbers, without their sign or unit: {0}.",
    "brackets": "Numbers in brackets, or with a minus behind, are read as negative: {columns}.",
    "date_serials": (
        "Read as numbers, though they may be a spreadsheet's days since 1900: {columns}."
    ),
    "mixed_zones": (
        "Some times have a zone and some have none, in: {columns}. Those without count as UTC. If "
        "they are local times, give them their zone."
    ),
    "late_keys": (
        "Not read, since the first lines lack them: {columns}. Give those lines these keys, even "
        "as null."
    ),
    "sentinels": (
        "These look like marks for a missing value, but count as values: {0}. If they are marks, "
        "give <<missing_values={1}>>."
    ),
    "variants": (
        "Some categories differ only in case, width or spaces: {0}. <<match_categories=loose>> "
        "joins them."
    ),
    "unseen": (
        "Many categories are new to the model, in: {0}. If they were renamed or recoded, give "
        "them their old names, or fit anew."
    ),
    "changed_type": (
        "Column {0!r} is {1} here, but the model was fitted on text. Values are matched by their "
        "spelling."
    ),
    "skipped": "Skipped: {0}",
    "more_skipped": "Skipped {0:,} more, which the JSON document lists.",
    "copies": "Not read, since the model has their rows already: {0}.",
    "late_files": "Files that came after the job began are left for update: {files}.",
    "dropped_rows": "Dropped {0:,} rows with gaps (<<missing=drop>>).",
    "zero_vectors": "{0:,} zero vectors have no direction, and count as missing.",
    "coarse": (
        "This was fitted on only {0:,} cells and {1:,} sampled rows. A new fit would be better."
    ),
    "zero_weight": "Set aside {0:,} rows of weight zero.",
    "infinite": "Infinite values count as missing: {0}.",
    "folded": (
        'Beyond the {0} commonest, categories count as one "other": {1}. Raise <<max_categories>> '
        "to keep more, or <<exclude>> the column."
    ),
    "folded_in_cube": (
        'Rare categories count as one "other", and cannot be asked for: {columns}. Raise '
        "<<max_categories>> to keep more."
    ),
    "cube_of_sample": (
        "The source could be read only once, so all but the row count rests on a sample of {0:,} "
        "rows."
    ),
    "lost_dimensions": (
        "Totals by these columns are no longer exact: {columns}. Build anew, with a larger "
        "<<size>>."
    ),
    "files_not_recorded": (
        "The list of the {0:,} files does not fit, so this cube cannot tell which are new. For "
        "update, give <<size={1}kB>> or more."
    ),
    "early_stop": "Only {0} of the table was read, because {1}. Sizes count those rows.",
    "ordered": (
        "The table is in some order, so the part read may lack whole groups. <<scan=sample>> "
        "avoids that."
    ),
    "hidden_clusters": "Left out, as showing single rows: {0} clusters of under {1} rows.",
}

# These tell of the settings, the job and the model.
_OTHER_WORDINGS = {
    "text": "{0}",  # from a file that stores notes as text
    "no_effect": "<<{0}>> has no effect {1}.",
    "missing_values": (
        "Rows with missing values are placed by the columns that they have. Gaps: {0}."
    ),
    "transformed": (
        "Skewed, and so clustered on a logarithmic scale: {columns}. Centres stay in the table's "
        "units. <<scale=standard>> turns this off."
    ),
    "ranked": (
        "Clustered by the order of their levels: {columns}. To ignore it, name a column in "
        "<<categorical>>."
    ),
    "wrapped": "Times of day wrap at midnight: {columns}. <<cyclic={0}=0>> turns this off.",
    "coordinates": (
        "These look like latitude and longitude: {columns}. <<coordinates={0}>> measures them on "
        "the globe."
    ),
    "skewed": (
        "A few large values dominate the distances in: {columns}. <<scale=auto>> would tame them."
    ),
    "flags": (
        "With only two values, these count as a category does: {columns}. <<column_weights>> "
        "overrides that."
    ),
    "near_copies": (
        "Near copies share one column's weight: {0}. <<column_weights>> overrides that."
    ),
    "better_call": (
        "These are flags or near copies, and so count for more than they tell: {columns}. "
        "<<algorithm=auto>> weighs them fairly, which gives other and tighter clusters."
    ),
    "not_clustered": (
        "Described but not clustered on, as {0}: {columns}. To use one, name it in <<columns>>."
    ),
    "outliers": (
        "Set apart as outliers, for extreme values of {columns}: {0}. Outliers get labels and "
        "count in sizes, but move no centre. The most unusual rows show them."
    ),
    "min_share": "Found {0} clusters, not {1}: more would fall below <<min_share>>.",
    "cut_groups": (
        "Some groups are not round, so these labels cut across them. <<algorithm=auto>> would "
        "follow them."
    ),
    "unstable": (
        "Unstable under resampling: clusters {0}. Another sample would draw them otherwise, so "
        "do not read much into their borders."
    ),
    "scaled_vector": (
        "Each position of {columns} is standardised, which distorts an embedding. Give "
        "<<scale=none>> or <<metric=cosine>>."
    ),
    "beside_vectors": "Described but not clustered on, beside a vector: {columns}.",
    "approximate": (
        "Later rows were given to centres by an approximate search, which found the nearest for "
        "{0:.0%} of a sample. <<refine=1>> adds an exact pass, and predict is always exact."
    ),
    "rough_sizes": (
        "Sizes are rough: {0:.0%} of a sample is nearest to another centre than the one that "
        "counted it. predict gives the true sizes."
    ),
    "renamed": "The table has a column {0!r}, so the new one is {1!r}.",
    "no_second_pass": "{0}, so {1} had no second pass. The summary and its sample stood in.",
    "no_early_stop": "<<stop>> did not end the scan early: {0}.",
    "too_few_rows": "Found {0} clusters, not {1}: the table has too few distinct rows.",
    "collapsed": (
        "Many rows are in components that sit on a single value of: {columns}. The likelihood "
        "rewards that. If it hides other groups, use <<variance_floor=0.01>>, or <<categorical>> "
        "or <<exclude>> for them."
    ),
    "division": (
        "The table has no clear groups, so K={0} is a division of it, and neighbours run into "
        "each other. Other values of <<k>> are as valid."
    ),
    "one_cloud": (
        "The table is one cloud, without groups or skew, so K=1. To divide it all the same, give "
        "<<k>>."
    ),
    "held": (
        "To keep clusters from being too small, some far rows were set aside. They get labels and "
        "count in sizes, but move no centre."
    ),
    "other_scales": (
        "With the new rows, other columns are skewed than before. To choose again, refit with "
        "<<scale=auto>>."
    ),
    "little_evidence": (
        "To keep within <<memory>>, the clusters were chosen on only {0:,} rows, which may miss "
        "small ones. Raise it to give the choice more."
    ),
    "capped": "K stopped at its cap of {0}, and the table asks for more. Raise <<{1}>>.",
    "noisy_tiles": (
        "With {0} rows a tile, sampling noise alone misses an accuracy of {1:g} in too many "
        "tiles. {2}. Raise <<rows_per_tile>>, or lower <<tile_accuracy>> or <<tile_percentage>>."
    ),
}


class Note(NamedTuple):
    """One remark for the user: the code of a wording above, and what fills its blanks."""

    code: str
    values: tuple[str | float, ...] = ()
    columns: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    @staticmethod
    def of(
        code: str, *values: str | float, columns: Iterable[str] = (), files: Iterable[str] = ()
    ) -> "Note":
        """Make a note from loose values, and from any iterables of names."""
        return Note(code, values, tuple(columns), tuple(files))

    @staticmethod
    def for_skipped_file(problem: InputError) -> "Note":
        """Make the note for a file that was left out because of `problem`."""
        return Note.of("skipped", problem.template, files=problem.files)

    @staticmethod
    def list_column_counts(
        code: str, columns: Iterable[str], counts: Iterable[int]
    ) -> list["Note"]:
        """Return one note that lists the columns whose count is not zero, or none if all are."""
        count_of = {name: count for name, count in zip(columns, counts, strict=False) if count}
        if not count_of:
            return []
        listing = join_names(f"{name} ({count:,})" for name, count in count_of.items())
        return [Note.of(code, listing, columns=count_of)]

    @property
    def template(self) -> str:
        """The note in words, with its settings still marked as <<name>>."""
        wording = _DATA_WORDINGS.get(self.code) or _OTHER_WORDINGS[self.code]
        columns = join_names(self.columns)
        files = join_names(self.files, most=_MAX_FILES_LISTED)
        return wording.format(*self.values, columns=columns, files=files)

    @property
    def is_lasting(self) -> bool:
        """Whether it tells of the rows, and so still holds after a refit, an update or a merge."""
        if self.code == "text":
            return True
        return self.code in _DATA_WORDINGS and self.code != "unseen"

    def __str__(self) -> str:
        """Return the note as documents and the command line have it."""
        return spell_for_shell(self.template)


def warn(
    note: Note, otherwise: type[Warning] | None = None, aliases: Mapping[str, str] | None = None
) -> None:
    """Issue a Python warning if the note tells of lost or doubtful data, or of an idle setting.

    Any other note is a warning of the category `otherwise`, if that is given. `aliases` has the
    caller's own names for settings.
    """
    category = otherwise
    if note.code in _DATA_WORDINGS:
        category = DataWarning
    elif note.code == "no_effect":
        category = UserWarning
    if category is not None:
        message = printable(spell_for_python(note.template, aliases))
        warnings.warn(message, category, stacklevel=_stack_level_of_user())


def _stack_level_of_user() -> int:
    """Return the `stacklevel` with which our caller's warning points at the user's own line."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        level += 1
        frame = frame.f_back
    return level
