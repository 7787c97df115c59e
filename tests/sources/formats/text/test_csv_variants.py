"""CSV as people save it: the clean file's result, or a message that names the option."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from csv_helpers import notes_of, rows_in, saved
from helpers import write

from dask_scalable import InputError, fit

HEADER = ["name", "price", "count", "day"]
ROWS = [
    ["Zoë", "1.5", "1200", "2024-01-31"],
    ["Bob", "", "7", "2024-02-01"],
    ["a;b", "-20.25", "35", ""],
    ["Zoë", "3", "4", "2024-12-05"],
]
DAYS = {"2024-01-31": (31, 1, "Jan"), "2024-02-01": (1, 2, "Feb"), "2024-12-05": (5, 12, "Dec")}
EXPECTED = [
    (name, str(float(price)) if price else "None", count, day or "None")
    for name, price, count, day in ROWS
]
GAPS = ("NA", "n/a", "NULL", "-", "?", "#N/A")
DATE_SPELLINGS = (
    "{0:02}.{1:02}.2024",
    "{1}/{0}/2024",
    "{0}/{1}/24",
    "2024/{1}/{0}",
    "{0}-{2}-2024",
    "{2} {0}, 2024",
)


def quoted(value, delimiter):
    mark = delimiter.strip()
    if mark and mark in value and '"' not in value:
        return f'"{value}"'
    return value


def text(delimiter=",", cell=lambda value, column: value, end="\n"):
    lines = [HEADER]
    for row in ROWS:
        cells = [cell(value, column) for value, column in zip(row, HEADER, strict=True)]
        lines.append([quoted(value, delimiter) for value in cells])
    return "".join(delimiter.join(line) + end for line in lines)


def with_gaps_as(gap):
    return text(cell=lambda value, _: value or gap)


def dated(spelling):
    return text(cell=lambda value, _: spelling.format(*DAYS[value]) if value in DAYS else value)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", content)
    return buffer.getvalue()


CLEAN = text()
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": text("\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "carriage returns": text(end="\r"),
    "no last line end": CLEAN.rstrip(),
    "pipes": text("|"),
    "decimal commas": text(";", lambda value, _: value.replace(".", ",").replace("1200", "1.200")),
    "quoted decimal commas": text(",", lambda value, _: value.replace(".", ",")),
    "thousands": text(
        cell=lambda value, _: value.replace("1200", "1,200").replace("-20", "\u221220")
    ),
    "declared delimiter": "sep=;\n" + text(";"),
    "title": "Sales, as exported\n\n" + CLEAN,
    "padded title": "Sales,,,\n,,,\n" + CLEAN + ",,,\n",
    "comments": "# made by a tool, v1, today, here\n" + CLEAN,
    "blank lines": "\n" + text(end="\n\n  \n"),
    "spaces": text(" , "),
    "spaces before quotes": text(", ", lambda value, _: f'"{value}"'),
    "delimiter at the end": text(end=",\n"),
    **{f"gap {gap}": with_gaps_as(gap) for gap in GAPS},
    **{f"date {spelling}": dated(spelling) for spelling in DATE_SPELLINGS},
    "windows": CLEAN.encode("cp1252"),
    "markdown": f"```csv\n{CLEAN}```\n",
    "units": CLEAN.replace("\n", "\n,$,-,(day)\n", 1),
    "two header rows": "Who,How much,,\n" + CLEAN,
    "sums": CLEAN + "Total,-15.75,1246,\n",
    "error value": with_gaps_as("#DIV/0!"),
    "currency": text(
        cell=lambda value, column: f"${value}" if value and column == "price" else value
    ),
    "unit": text(cell=lambda value, column: f"{value} kg" if column == "count" else value),
    "brackets": CLEAN.replace("-20.25", "(20.25)"),
    "minus behind": CLEAN.replace("-20.25", "20.25-"),
    "wide digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_rows(name, tmp_path):
    assert rows_in(saved(tmp_path, VARIANTS[name])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (
            CLEAN.encode("mac-roman").replace(b"\x91", b"\x8e"),
            "no one code page",
            {"encoding": "mac-roman"},
            ("Zoé", *EXPECTED[0][1:]),
        ),
        ('x\n"1,234"\n"5,678"\n', "'1,234'.*decimal=", {"decimal": ","}, ("1.234",)),
        ("x;y\n1.234;a\n5;b\n", "'1.234'.*decimal=", {"decimal": ","}, ("1234", "a")),
        (
            "d\n01/02/2024\n03/04/2024\n",
            "two ways.*date_format=",
            {"date_format": "%d/%m/%Y"},
            ("2024-02-01",),
        ),
        ("n,x\na,1\nb,2\nTotal,4\n\n", "'Total,4'.*total_row=", {"total_row": "keep"}, ("a", "1")),
        ("1.5,a\n2.5,b\n", "header='yes'", {"header": "no"}, ("1.5", "a")),
        ("1,2\n3,4\n", "header='yes'", {"header": "no"}, ("1", "2")),
        (
            "x\n1\n2\nunknown\n",
            "'x'.*'unknown'.*`missing_values`",
            {"missing_values": "unknown"},
            ("1",),
        ),
        ("x\n$1.50\n€2.00\n", r"'\$1.50'.*`categorical`", {"categorical": "x"}, ("$1.50",)),
        ("x\n12%\n7%\n0.5\n", "'0.5'", {"categorical": "x"}, ("12%",)),
        ("x\n2 kg\n500 g\n1 kg\n", "'2 kg'", {"categorical": "x"}, ("2 kg",)),
        (
            "name,x\nAl,unknown\nBo,1\nCy,2\n",
            "'unknown'",
            {"missing_values": "unknown"},
            ("Al", "None"),
        ),
        (
            "d\n2024-01-31\n2024-02-31\n2024-03-01\n",
            "'2024-02-31'",
            {"categorical": "d"},
            ("2024-01-31",),
        ),
        ("x,y\n1,2\n3,4\n5\n6,7\n", "has 1 fields where the header has 2: '5'", None, None),
        ('x,y\n1,a\n2,b\n3,"c\n4,d\n', "quote.*stays open", None, None),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read .*t.csv", None, None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named_with_its_option(
    content, message, options, first, tmp_path
):
    with pytest.raises(InputError, match=message):
        rows_in(saved(tmp_path, content))
    if options:
        assert rows_in(tmp_path / "t.csv", **options)[0] == first


def test_a_line_of_sums_can_be_skipped(tmp_path):
    assert rows_in(saved(tmp_path, CLEAN + "Total,-16,1200,\n"), total_row="skip") == EXPECTED


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("windows", "Read as cp1252"),
        ("units", "Taken for units .* '\\$', '\\(day\\)'"),
        ("two header rows", "title .* 'Who, How much'"),
        ("sums", "Skipped the last line"),
        ("error value", r"#DIV/0! count as missing: day \(1\), price \(1\)"),
        ("currency", r"without their sign or unit: price \(\$\)"),
        ("brackets", "read as negative: price"),
    ],
)
def test_what_was_assumed_gets_a_note(name, note, tmp_path):
    assert re.search(note, notes_of(saved(tmp_path, VARIANTS[name])))


@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1252", "Orléans Düsseldorf Málaga"),
        ("cp1250", "Łódź Gdańsk Kraków"),
        ("cp1250", "Plzeň Třebíč Děčín"),
        ("cp1251", "Москва Тверь Ярославль"),
        ("cp1253", "Αθήνα Θεσσαλονίκη Πάτρα"),
        ("cp1254", "İzmir Çorum Muğla Eskişehir Ağr\u0131"),
        ("cp932", "さいたま 東京 つくば"),
    ],
)
def test_a_code_page_is_found_by_its_words(page, towns, tmp_path):
    content = "town,x\n" + "".join(f"{town},1\n" for town in towns.split())
    assert [town for town, _ in rows_in(saved(tmp_path, content.encode(page)))] == towns.split()


@pytest.mark.parametrize(
    ("content", "rows", "note"),
    [
        ("x,d\n" + "2,a\n" * 12 + "x,d\n2,b\n", 13, "repeat the header"),
        ("d,x\n" + "a,2\n" * 12 + ",24\n", 12, "holds the sums"),
        ("d,x\n" + "a,2\n" * 12 + "Total,24\nSource: a survey,\n", 12, "holds the sums.*remarks"),
        ("d,x\n" + "a,2\n" * 12 + "\n(12 rows affected)\n", 12, "remarks"),
        ('x,d\n2,a\n2,"Great\n2,b\n2,a 15" laptop\n2,c\n', 3, r"look like rows: d \(1\)"),
    ],
)
def test_lines_that_are_no_rows_get_a_note(content, rows, note, tmp_path):
    document = fit(saved(tmp_path, content), k=1).describe()
    assert (document["rows"], document["centers"][0]["x"]) == (rows, 2)
    assert re.search(note, " ".join(document["notes"]))


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("version,ip\n1.2.10,192.168.0.1\n2.1.14,10.0.0.7\n", ("2.1.14", "10.0.0.7")),
        ("a,b\n1,2,\n3,4,\n", ("3", "4")),
        ('"a","b"\n"1",5,6\n"2",7,8\n', ("2", "7", "8")),
        ("a b\n1 2.5\n3 4.5\n", ("3", "4.5")),
        ('a,b\n$1.50,5\n$2.50,"1,000.5"\n$-,"1,20,100"\n', ("0.0", "120100.0")),
    ],
)
def test_more_ways_to_write_rows(content, last, tmp_path):
    assert rows_in(saved(tmp_path, content))[-1] == last


def test_csv_gives_the_model_of_the_same_table_in_parquet(public, tmp_path, run):
    table = pq.read_table(public("penguins"))
    table.to_pandas().to_csv(tmp_path / "t.csv")
    from_csv = fit(tmp_path / "t.csv", k=3)
    from_parquet = fit(write(table, tmp_path / "t.parquet"), k=3)
    assert from_csv.describe()["centers"] == from_parquet.describe()["centers"]
    from_csv.save(tmp_path / "m")
    assert run("predict", tmp_path / "m", tmp_path / "t.csv", "-o", tmp_path / "out")[0] == 0
    assert pq.read_table(tmp_path / "out")["cluster"].equals(from_parquet.predict(table)["cluster"])
