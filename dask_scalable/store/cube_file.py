"""The cube file, as docs/formats.md describes it."""

import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dask_scalable.history import SourceFile, files_of
from dask_scalable.notes import Note
from dask_scalable.queries.cube.parts import Accuracy, Codes, CubeMetadata, CubeParts, level_starts
from dask_scalable.queries.estimation.calibrated import FAMILIES, MOST_COLUMNS
from dask_scalable.queries.estimation.estimates import FUNCTIONS, MOST_COLUMNS_APART
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.settings import Settings
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.columns import column_of
from dask_scalable.store.files import CUBE, opening
from dask_scalable.store.packing import Unpacker, packed
from dask_scalable.store.subtotals import subtotals_bytes, subtotals_of
from dask_scalable.version import __version__

VERSION = 2
_FACTOR_STEP = 0.01
_MIDDLE_STEPS = 100
_MOST_NUMBERS, _MOST_MANIFEST_BYTES = 50_000_000, 64_000_000


def codes_bytes(codes: Codes) -> bytes:
    return b"".join(map(packed, [codes.weight, *codes.deviation, *codes.mean, codes.share]))


def files_bytes(files: Sequence[SourceFile] | None) -> bytes:
    return (
        b""
        if files is None
        else zlib.compress(json.dumps(files, separators=(",", ":")).encode(), 9)
    )


def _factor_count(subtotals: Subtotals) -> int:
    """Without dimensions, only the families of ranges occur."""
    return 2 * (FAMILIES if subtotals.one_way else MOST_COLUMNS)


def to_bytes(cube: CubeParts) -> bytes:
    if cube.content is not None:
        return cube.content
    entries, arrays = [], []
    for field, marginal in zip(cube.fields, cube.marginals, strict=True):
        entry: dict[str, Any] = {**asdict(field.column), "nulls": field.nulls}
        del entry["unit"]
        arrays.append(marginal.at)
        if field.is_category:
            entry |= {"texts": field.texts, "folded": field.folded}
        else:
            entry |= {
                "step": field.step,
                "ends": [field.low, field.high] if field.low <= field.high else [],
            }
            entry["between"] = None if marginal.is_exact else _offset_between(marginal)
            arrays.append(marginal.knots[1:-1])
            if not marginal.is_exact:
                arrays += [
                    marginal.between,
                    np.minimum(np.floor(marginal.middle * _MIDDLE_STEPS), _MIDDLE_STEPS - 1),
                ]
        entries.append(entry)
    manifest = {
        "rows": cube.rows,
        "columns": entries,
        "components": len(cube.codes.weight),
        "coarseness": cube.codes.coarseness,
        "exact_rows": cube.exact.shape[1],
        "written_by": __version__,
        **{
            name: value
            for name, value in cube.facts._asdict().items()
            if name != "files" and value is not False
        },
        "settings": dict(cube.facts.settings),
        "accuracy": dict(cube.facts.accuracy),
        "notes": list(map(str, cube.facts.notes)),
    }
    text = zlib.compress(json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode(), 9)
    for column in cube.exact:
        arrays += [np.isnan(column).astype(np.int64), column[column == column]]
    assert cube.subtotals is not None
    factors = np.array([cube.factors[name][: _factor_count(cube.subtotals)] for name in FUNCTIONS])
    later = (
        subtotals_bytes(cube.subtotals, cube.fields),
        packed(np.rint(np.log(factors) / _FACTOR_STEP)),
        files_bytes(cube.facts.files),
    )
    content = b"".join(
        [CUBE.magic, b"%d\n" % VERSION, text, *map(packed, arrays), codes_bytes(cube.codes), *later]
    )
    return content + zlib.crc32(content).to_bytes(4, "little")


def _offset_between(marginal: Marginal) -> float:
    """The sum, over the rows between knots, of their distance from the start of their stretch."""
    start, end = marginal.stretches
    return float((marginal.between * marginal.middle * (end - start)).sum())


def from_bytes(content: bytes, name: object) -> CubeParts:
    with opening(name, CUBE) as check_version:
        version, _, rest = content[len(CUBE.magic) : -4].partition(b"\n")
        if zlib.crc32(content[:-4]) != int.from_bytes(content[-4:], "little"):
            raise CorruptFile("its checksum is wrong")
        check_version(int(version), VERSION)
        stream = zlib.decompressobj()
        manifest = json.loads(stream.decompress(rest, _MOST_MANIFEST_BYTES))
        cube = _cube(manifest, Unpacker(stream.unused_data, _MOST_NUMBERS), int(version))
    object.__setattr__(cube, "content", content)
    return cube


def _cube(manifest: dict[str, Any], arrays: Unpacker, version: int) -> CubeParts:
    columns = [_column(entry, arrays) for entry in manifest["columns"]]
    fields, marginals = Fields(field for field, _ in columns), [marginal for _, marginal in columns]
    k, rows, d = (
        manifest["components"],
        int(manifest["rows"]),
        sum(not field.is_category for field in fields),
    )
    exact = []
    for _ in fields:
        gaps = arrays.array(manifest["exact_rows"]) > 0
        exact.append(np.full(len(gaps), np.nan))
        exact[-1][~gaps] = arrays.array(int((~gaps).sum()))
    weight = arrays.array(k)
    deviation, mean = (
        np.array([arrays.array(k) for _ in range(d)]).reshape(d, k) for _ in range(2)
    )
    codes = Codes(
        float(manifest["coarseness"]),
        weight,
        deviation,
        mean,
        arrays.array(level_starts(fields)[-1], k),
    )
    modelled = rows - len(exact[0])
    if (
        rows < 1
        or (version == 1 and arrays.rest)
        or any(f.is_category for f in fields[:d])
        or (modelled > 0) != (k > 0)
    ):
        raise CorruptFile("its parts do not match")
    if not codes.are_in_range:
        raise CorruptFile("a component is out of range")
    if any(not (m.rows <= modelled if f.nulls else m.rows == modelled) for f, m in columns):
        raise CorruptFile("a column's rows do not add up")
    facts, subtotals = _facts(manifest, fields), None
    if version == 1:
        factors = {
            name: [float(manifest["factors"][name][i]) for i in range(MOST_COLUMNS_APART)]
            for name in FUNCTIONS
        }
    else:
        subtotals = subtotals_of(arrays, fields, marginals, modelled)
        logarithms = np.clip(
            arrays.array(len(FUNCTIONS), _factor_count(subtotals)) * _FACTOR_STEP, -50, 50
        )
        factors = {
            name: np.resize(np.exp(own), 2 * FAMILIES).tolist()
            for name, own in zip(FUNCTIONS, logarithms, strict=True)
        }
        Settings.of({**manifest["settings"], **facts.reading}, "cube")
        facts = facts._replace(
            settings=dict(manifest["settings"]), is_merged=bool(manifest.get("is_merged"))
        )
        if arrays.rest:
            listed = json.loads(zlib.decompressobj().decompress(arrays.rest, _MOST_MANIFEST_BYTES))
            facts = facts._replace(
                files=files_of([dict(zip(SourceFile._fields, own, strict=True)) for own in listed])
            )
    return CubeParts(rows, fields, marginals, codes, np.array(exact), factors, facts, subtotals)


def _facts(manifest: dict[str, Any], fields: Fields) -> CubeMetadata:
    if sorted(manifest["order"]) != sorted(field.name for field in fields):
        raise CorruptFile("its columns do not match")
    accuracy = {
        name: Accuracy(int(n), float(median), float(p95))
        for name, (n, median, p95) in manifest["accuracy"].items()
    }
    notes = [Note.of("text", str(text)) for text in manifest["notes"]]
    return CubeMetadata(
        manifest["order"],
        int(manifest["passes"]),
        notes,
        dict(manifest["reading"]),
        int(manifest["clustered_outliers"]),
        max(int(manifest["sampled"]), 0),
        accuracy,
    )


def _column(entry: dict[str, Any], arrays: Unpacker) -> tuple[Field, Marginal]:
    column, nulls, at = column_of(entry), bool(entry["nulls"]), arrays.array()
    if "texts" in entry:
        field = Field.of_categories(
            column, list(map(str, entry["texts"])), bool(entry["folded"]), nulls
        )
        marginal = Marginal.of_counts(field.points, at)
    else:
        low, high = map(float, entry["ends"] or (math.inf, -math.inf))
        field, inner = Field(column, low, high, nulls, float(entry["step"])), arrays.array()
        marginal = Marginal.of_counts(np.array([low, *inner, high][: len(at)]), at)
        if entry["between"] is not None:
            between, middle = (
                arrays.array(len(at) - 1),
                (arrays.array(len(at) - 1) + 0.5) / _MIDDLE_STEPS,
            )
            marginal = _with_offset(
                Marginal(marginal.knots, at, between, middle, field.step), entry["between"]
            )
    knots, counts = marginal.knots, np.append(at, marginal.between)
    if (
        field.is_category != ("texts" in entry)
        or len(knots) != len(at)
        or not 0 <= field.step < math.inf
    ):
        raise CorruptFile(f"column {field.name!r} is not as its kind demands")
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all() and (counts >= 0).all()):
        raise CorruptFile(f"the distribution of {field.name!r} is out of order")
    return field, marginal


def _with_offset(marginal: Marginal, offset: float) -> Marginal:
    """The middles were rounded. Moving all alike, by less than half a step, gives the column its exact sum again."""
    start, end = marginal.stretches
    shift = (offset - _offset_between(marginal)) / (marginal.between @ (end - start))
    return replace(marginal, middle=np.clip(marginal.middle + shift, 0, 1))
