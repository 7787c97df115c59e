"""The cube file, as docs/formats.md describes it.

This module is also the `CubeFormat` on which a cube's builder measures sizes.
"""

import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.history import SourceFile, read_source_files
from dask_scalable.notes import Note
from dask_scalable.queries.cube.codes import Codes
from dask_scalable.queries.cube.parts import (
    Accuracy,
    CubeMetadata,
    CubeParts,
    Factors,
    level_starts,
)
from dask_scalable.queries.estimation.calibrated import FAMILIES_PER_KIND, N_QUERY_FAMILIES
from dask_scalable.queries.estimation.estimates import MAX_CALIBRATED_COLUMNS, TOTAL_FUNCTIONS
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.settings import Settings
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.cube_columns import (
    CubeColumn,
    column_entry,
    marginal_arrays,
    read_cube_column,
)
from dask_scalable.store.cube_subtotals import read_subtotals, subtotals_bytes
from dask_scalable.store.files import CUBE, reporting_damage
from dask_scalable.store.packed_arrays import Unpacker, pack_array
from dask_scalable.version import __version__

VERSION = 2
_CHECKSUM_BYTES = 4
_LOG_FACTOR_STEP = 0.01
# What the list of files has of each, in this order.
_LISTED_FIELDS = SourceFile._fields[: SourceFile._fields.index("ledger")]
# Limits on what a damaged file can make the reader unpack or compute.
_MAX_NUMBERS = 50_000_000
_MAX_JSON_BYTES = 64_000_000
_MAX_LOG_FACTOR = 50


def to_bytes(cube: CubeParts) -> bytes:
    """Return a cube's file. One that was loaded and not changed gives the bytes that it had."""
    if cube.content is not None:
        return cube.content
    assert cube.subtotals is not None
    manifest = json.dumps(_manifest(cube), allow_nan=False, separators=(",", ":"))
    sections = [
        CUBE.magic,
        b"%d\n" % VERSION,
        zlib.compress(manifest.encode(), level=9),
        _marginals_bytes(cube),
        _exact_rows_bytes(cube.exact_rows),
        codes_bytes(cube.codes),
        subtotals_bytes(cube.subtotals, cube.fields),
        _factors_bytes(cube.factors, cube.subtotals),
        files_bytes(cube.metadata.files),
    ]
    content = b"".join(sections)
    return content + _checksum(content)


def codes_bytes(codes: Codes) -> bytes:
    """Return the section that holds the mixture."""
    return b"".join(map(pack_array, [codes.weight, *codes.deviation, *codes.mean, codes.share]))


def files_bytes(files: Sequence[SourceFile] | None) -> bytes:
    """Return the section that lists the source files, which is empty if they are not recorded.

    Any ledgers follow in a stream of their own, which a reader may ignore.
    """
    if files is None:
        return b""
    section = _compressed_json([file[: len(_LISTED_FIELDS)] for file in files])
    ledgers = {position: file.ledger for position, file in enumerate(files) if file.ledger}
    if ledgers:
        section += _compressed_json(ledgers)
    return section


def _compressed_json(content: Any) -> bytes:
    return zlib.compress(json.dumps(content, separators=(",", ":")).encode(), level=9)


def _read_files(section: bytes) -> tuple[SourceFile, ...]:
    """Return the source files in a section that `files_bytes` wrote."""
    stream = zlib.decompressobj()
    listed = json.loads(stream.decompress(section, _MAX_JSON_BYTES))
    entries = [dict(zip(_LISTED_FIELDS, values, strict=True)) for values in listed]
    if stream.unused_data:
        ledgers = json.loads(zlib.decompressobj().decompress(stream.unused_data, _MAX_JSON_BYTES))
        for position, ledger in ledgers.items():
            entries[int(position)]["ledger"] = ledger
    return read_source_files(entries)


def _manifest(cube: CubeParts) -> dict[str, Any]:
    """Return all that the file holds as JSON, but for the list of files."""
    facts = cube.metadata
    manifest = {
        "rows": cube.n_rows,
        "columns": list(map(column_entry, cube.fields, cube.marginals)),
        "components": len(cube.codes.weight),
        "coarseness": cube.codes.coarseness,
        "exact_rows": cube.exact_rows.shape[1],
        "written_by": __version__,
        "order": facts.column_names,
        "passes": facts.passes,
        "notes": [str(note) for note in facts.notes],
        "reading": facts.reading,
        "clustered_outliers": facts.clustered_outliers,
        "sampled": facts.n_sampled,
        "accuracy": dict(facts.accuracy),
        "settings": dict(facts.settings),
    }
    if facts.is_merged:
        manifest["is_merged"] = True
    return manifest


def _marginals_bytes(cube: CubeParts) -> bytes:
    arrays = []
    for field, marginal in zip(cube.fields, cube.marginals, strict=True):
        arrays += marginal_arrays(field, marginal)
    return b"".join(map(pack_array, arrays))


def _exact_rows_bytes(exact: Floats) -> bytes:
    arrays = []
    for column in exact:
        is_null = np.isnan(column)
        arrays += [is_null.astype(np.int64), column[~is_null]]
    return b"".join(map(pack_array, arrays))


def _factors_bytes(factors: Factors, subtotals: Subtotals) -> bytes:
    n_stored = _count_stored_factors(subtotals)
    stored = np.array([factors[function][:n_stored] for function in TOTAL_FUNCTIONS])
    return pack_array(np.rint(np.log(stored) / _LOG_FACTOR_STEP))


def _count_stored_factors(subtotals: Subtotals) -> int:
    """Return how many numbers a function has: two for each family of queries that can occur.

    Without dimensions, those are only the families of ranges.
    """
    n_families = N_QUERY_FAMILIES if subtotals.one_way else FAMILIES_PER_KIND
    return 2 * n_families


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")


def from_bytes(content: bytes, name: object) -> CubeParts:
    """Read a cube's file. If it is damaged or too new, raise an `InputError` with its `name`."""
    with reporting_damage(name, CUBE) as check_version:
        checked = content[:-_CHECKSUM_BYTES]
        if _checksum(checked) != content[-_CHECKSUM_BYTES:]:
            raise CorruptFile("its checksum is wrong")
        version_text, _, body = checked[len(CUBE.magic) :].partition(b"\n")
        version = int(version_text)
        check_version(version, VERSION)
        stream = zlib.decompressobj()
        manifest = json.loads(stream.decompress(body, _MAX_JSON_BYTES))
        cube = _read_cube(manifest, Unpacker(stream.unused_data, _MAX_NUMBERS), version)
    object.__setattr__(cube, "content", content)  # The class is frozen.
    return cube


def _read_cube(manifest: dict[str, Any], arrays: Unpacker, version: int) -> CubeParts:
    """Read and check the sections after the manifest, in order."""
    columns = [read_cube_column(entry, arrays) for entry in manifest["columns"]]
    fields = Fields(column.field for column in columns)
    marginals = [column.marginal for column in columns]
    n_components = manifest["components"]
    n_rows = int(manifest["rows"])
    exact = [_read_exact_column(arrays, manifest["exact_rows"]) for _ in fields]
    codes = _read_codes(arrays, fields, n_components, float(manifest["coarseness"]))

    n_modelled_rows = n_rows - len(exact[0])
    has_stray_bytes = version == 1 and bool(arrays.rest)
    if n_rows < 1 or has_stray_bytes:
        raise CorruptFile("its parts do not match")
    _check_modelled_rows(n_modelled_rows, columns, codes)
    facts = _read_facts(manifest, fields)
    if version == 1:
        subtotals = None
        factors = _factors_of_version_1(manifest)
    else:
        subtotals = read_subtotals(arrays, fields, marginals, n_modelled_rows)
        factors = _read_factors(arrays, subtotals)
        facts = _with_facts_for_updates(facts, manifest, arrays.rest)
    return CubeParts(
        n_rows=n_rows,
        fields=fields,
        marginals=marginals,
        codes=codes,
        exact_rows=np.array(exact),
        factors=factors,
        metadata=facts,
        subtotals=subtotals,
    )


def _read_exact_column(arrays: Unpacker, n_exact_rows: int) -> Floats:
    is_null = arrays.read(n_exact_rows) > 0
    column = np.full(len(is_null), np.nan)
    column[~is_null] = arrays.read(int((~is_null).sum()))
    return column


def _read_codes(arrays: Unpacker, fields: Fields, n_components: int, coarseness: float) -> Codes:
    """Read the section that `codes_bytes` writes."""
    n_numeric = sum(not field.is_category for field in fields)

    def read_for_each_numeric_field() -> Floats:
        lines = [arrays.read(n_components) for _ in range(n_numeric)]
        return np.array(lines).reshape(n_numeric, n_components)

    weight = arrays.read(n_components)
    deviation = read_for_each_numeric_field()
    mean = read_for_each_numeric_field()
    share = arrays.read(level_starts(fields)[-1], n_components)
    return Codes(coarseness, weight, deviation, mean, share)


def _check_modelled_rows(n_rows: int, columns: Sequence[CubeColumn], codes: Codes) -> None:
    """Raise `CorruptFile` unless the mixture and the marginals can stand for `n_rows` rows."""
    n_numeric = len(codes.mean)
    numbers_come_first = not any(column.field.is_category for column in columns[:n_numeric])
    has_mixture = len(codes.weight) > 0
    if not numbers_come_first or has_mixture != (n_rows > 0):
        raise CorruptFile("its parts do not match")
    if not codes.are_in_range:
        raise CorruptFile("a component is out of range")
    for field, marginal in columns:
        adds_up = marginal.rows <= n_rows if field.has_nulls else marginal.rows == n_rows
        if not adds_up:
            raise CorruptFile("a column's rows do not add up")


def _read_facts(manifest: dict[str, Any], fields: Fields) -> CubeMetadata:
    """Return the metadata that every format version has."""
    if sorted(manifest["order"]) != sorted(field.name for field in fields):
        raise CorruptFile("its columns do not match")
    accuracy = {
        name: Accuracy(int(n_queries), float(median), float(p95))
        for name, (n_queries, median, p95) in manifest["accuracy"].items()
    }
    notes = [Note.of("text", str(text)) for text in manifest["notes"]]
    return CubeMetadata(
        column_names=manifest["order"],
        passes=int(manifest["passes"]),
        notes=notes,
        reading=dict(manifest["reading"]),
        clustered_outliers=int(manifest["clustered_outliers"]),
        n_sampled=max(int(manifest["sampled"]), 0),
        accuracy=accuracy,
    )


def _with_facts_for_updates(
    facts: CubeMetadata, manifest: dict[str, Any], files_section: bytes
) -> CubeMetadata:
    """Add the metadata that came with format version 2."""
    Settings.of({**manifest["settings"], **facts.reading}, "cube")  # only to check them
    files = _read_files(files_section) if files_section else None
    return facts._replace(
        settings=dict(manifest["settings"]), files=files, is_merged=bool(manifest.get("is_merged"))
    )


def _read_factors(arrays: Unpacker, subtotals: Subtotals) -> Factors:
    """Read the factors. Those that are stored are repeated for the families that cannot occur."""
    stored = arrays.read(len(TOTAL_FUNCTIONS), _count_stored_factors(subtotals))
    logarithms = np.clip(stored * _LOG_FACTOR_STEP, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)
    return {
        function: np.resize(np.exp(line), 2 * N_QUERY_FAMILIES).tolist()
        for function, line in zip(TOTAL_FUNCTIONS, logarithms, strict=True)
    }


def _factors_of_version_1(manifest: dict[str, Any]) -> Factors:
    """Return each function's factors for queries on one, two and more columns."""
    return {
        function: [float(manifest["factors"][function][i]) for i in range(MAX_CALIBRATED_COLUMNS)]
        for function in TOTAL_FUNCTIONS
    }
