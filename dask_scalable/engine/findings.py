"""What a scan found out about the table's columns, and what follows from it."""

from dataclasses import replace

import numpy as np

from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Scan
from dask_scalable.schema import Schema
from dask_scalable.sources.choice import left_out_note
from dask_scalable.sources.table import Table
from dask_scalable.summary.compress import Policy
from dask_scalable.summary.summary import Summary


def with_findings(scanned: Scan, identifiers: frozenset[str], table: Table, policy: Policy) -> Scan:
    """Without the columns that turned out to be of no use, and with notes on what the scan found."""
    schema, summary, notes = scanned.schema, scanned.summary, list(scanned.notes)
    dropped, name = summary.totals.set_aside[0], table.name
    if not summary.rows and not summary.totals.set_aside.any():
        raise table.no_rows()
    if not summary.rows:
        cause = (
            "gaps in every row. Use --missing marginalise"
            if dropped
            else "a weight of zero in every row. Check --weight"
        )
        raise InputError(f"{name} has {cause}.")
    gaps = np.concatenate([summary.totals.gaps, summary.totals.category_gaps])
    ordered = schema.numeric + schema.categorical
    empty = {column.name for column, count in zip(ordered, gaps, strict=True) if count == summary.rows}
    empty -= {*identifiers, *(policy.settings.columns if len(empty) < len(ordered) else ())}
    if identifiers:
        notes.append(left_out_note(sorted(identifiers), "as identifiers"))
    if empty:
        notes.append(f"Left out, as empty in every row: {listed(sorted(empty))}.")
    if unused := identifiers | empty:
        kept = [
            np.flatnonzero([column.name not in unused for column in columns])
            for columns in (schema.numeric, schema.categorical)
        ]
        schema = replace(schema, columns=tuple(column for column in schema.columns if column.name not in unused))
        if not schema.columns:
            raise InputError(" ".join([f"{name} has no usable column.", *notes]))
        summary = summary.keeping(*kept)
    return replace(scanned, schema=schema, summary=summary, notes=(*notes, *_findings(schema, summary, policy)))


def _findings(schema: Schema, summary: Summary, policy: Policy) -> list[str]:
    totals, notes = summary.totals, []
    dropped, weightless = totals.set_aside
    if dropped:
        notes.append(f"Dropped {dropped:,} rows with gaps (--missing drop).")
    if weightless:
        notes.append(f"Set aside {weightless:,} rows of weight zero.")
    infinite = [f"{c.name} ({count:,})" for c, count in zip(schema.numeric, totals.infinite, strict=True) if count]
    if infinite:
        notes.append(f"Infinite values count as missing: {listed(infinite)}.")
    gaps = zip(schema.numeric + schema.categorical, [*totals.gaps, *totals.category_gaps], strict=True)
    if with_gaps := [f"{column.name} ({count:,})" for column, count in gaps if count]:
        notes.append(f"Rows with gaps are placed by the columns they have. Gaps: {listed(with_gaps)}.")
    other = summary.level_weight[: len(schema.categorical)] / summary.whole.weight[0]
    if folded := [
        f"{c.name} ({share:.0%} of rows)" for c, share in zip(schema.categorical, other, strict=True) if share
    ]:
        notes.append(
            f'Beyond the {policy.budget.categories} commonest, categories count as one "other": {listed(folded)}. '
            "Raise --max-categories to keep more, or --exclude the column."
        )
    return notes
