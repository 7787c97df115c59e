"""CSV as people save it: the clean file's result, or a message that names the option."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import write

from dask_scalable import DataWarning, InputError, fit
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table

HEADER = ["name", "price", "count", "day"]
ROWS = [
    ["Zoë", "1.5", "1200", "2024-01-31"],
    ["Bob", "", "7", "2024-02-01"],
    ["a;b", "-20.25", "35", ""],
    ["Zoë", "3", "4", "2024-12-05"],
]
DAYS = {"2024-01-31": (31, 1, "Jan"), "2024-02-01": (1, 2, "Feb"), "2024-12-05": (5, 12, "Dec")}


def text(delimiter=",", cell=lambda value, column: value, end="\n"):
    def quoted(value):
        return (
            f'"{value}"'
            if delimiter.strip() and delimiter.strip() in value and '"' not in value
            else value
        )

    lines = [
        HEADER,
        *(
            [quoted(cell(value, column)) for value, column in zip(row, HEADER, strict=True)]
            for row in ROWS
        ),
    ]
    return "".join(delimiter.join(line) + end for line in lines)


def dated(spelling):
    return text(cell=lambda value, _: spelling.format(*DAYS[value]) if value in DAYS else value)


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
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
    **{
        f"gap {gap}": text(cell=lambda value, _, gap=gap: value or gap)
        for gap in ("NA", "n/a", "NULL", "-", "?", "#N/A")
    },
    **{
        f"date {d}": dated(d)
        for d in (
            "{0:02}.{1:02}.2024",
            "{1}/{0}/2024",
            "{0}/{1}/24",
            "2024/{1}/{0}",
            "{0}-{2}-2024",
            "{2} {0}, 2024",
        )
    },
    "windows": CLEAN.encode("cp1252"),
    "markdown": f"```csv\n{CLEAN}```\n",
    "units": CLEAN.replace("\n", "\n,$,-,(day)\n", 1),
    "two header rows": "Who,How much,,\n" + CLEAN,
    "sums": CLEAN + "Total,-15.75,1246,\n",
    "error value": text(cell=lambda value, _: value or "#DIV/0!"),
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


def saved(tmp_path, content, name="t.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def rows_in(path, **options):
    table = open_table(path, None, Settings.of(options).reading)
    table.check(table.schema.names)
    batches = [
        batch
        for partition in table.partitions(4)
        for _, batch in partition.batches(table.schema.names, 1000, 0)
    ]
    return [tuple(map(str, row.values())) for batch in batches for row in batch.to_pylist()]


EXPECTED = [
    (name, str(float(price)) if price else "None", count, day or "None")
    for name, price, count, day in ROWS
]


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


def test_predict_copies_long_identifiers_codes_and_prices_unchanged(tmp_path, run):
    lines = [
        (1234567890123456789 + i // 2, f"0{1000 + i % 9}", f"${i % 5}", i % 7)
        for i in range(50_000)
    ]
    path = saved(
        tmp_path,
        "customer,zip,price,x\n" + "".join(",".join(map(str, line)) + "\n" for line in lines),
    )
    assert (
        "leading zeros: zip"
        in run("fit", path, "-o", tmp_path / "m", "-k", 2, "--columns", "x,zip")[2]
    )
    fit(path, k=2, columns="x").save(tmp_path / "m")
    assert run("predict", tmp_path / "m", path, "-o", tmp_path / "out")[0] == 0
    assert [tuple(row.values())[:4] for row in pq.read_table(tmp_path / "out").to_pylist()] == lines


def test_iso_times_with_a_t_and_times_of_day(tmp_path):
    path = saved(
        tmp_path, "t,clock\n2013-01-02T11:00:00.000+0000,9:30\n2013-01-02T12:00:00,23:59:01\n"
    )
    assert rows_in(path) == [
        ("2013-01-02 11:00:00", "09:30:00"),
        ("2013-01-02 12:00:00", "23:59:01"),
    ]


def test_times_with_zones_and_one_column_of_decimal_commas(tmp_path):
    path = saved(
        tmp_path,
        "t,b\n2024-01-01T10:00:00Z,TRUE\n2024-01-01 12:00:00.5+02:00,false\n2024-01-01 10:00,\n",
    )
    assert rows_in(path) == [
        ("2024-01-01 10:00:00", "True"),
        ("2024-01-01 10:00:00.500000", "False"),
        ("2024-01-01 10:00:00", "None"),
    ]
    assert rows_in(saved(tmp_path, "x\n1,5\n2,25\n3,5\n")) == [("1.5",), ("2.25",), ("3.5",)]


def test_a_late_word_in_a_number_column_is_refused_and_an_unused_column_is_not_judged(tmp_path):
    path = saved(tmp_path, "x,y\n" + "1,2\n" * 400_000 + "oops,2.5\n")
    with pytest.raises(InputError, match=r"'x'.*'oops'"):
        fit(path, k=1)
    assert fit(path, k=1, columns="y").describe()["centers"][0]["y"] == pytest.approx(
        2 + 0.5 / 400_001, abs=1e-12
    )


@pytest.mark.parametrize("stretch", [97, 1000])
def test_stretches_share_out_every_line_once(stretch, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", stretch)
    expected = [(str(i), "é," * (i % 90) + '"') for i in range(400)]
    path = saved(
        tmp_path, "\ufeffn,word\r\n" + "".join(f'{n},"{word}""\r\n' for n, word in expected)
    )
    assert len(open_table(path).pieces(1)) > 20
    assert rows_in(path) == expected


def test_line_breaks_inside_values_are_never_misread(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 500)
    monkeypatch.setattr("dask_scalable.sources.formats.text.csv._BLOCK_CHARACTERS", 300)
    broken = '7,"first\n8,second\n9,third"\n' * 300
    assert len(rows_in(saved(tmp_path, "n,word\n" + broken))) == 300
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines._HEAD_BYTES", 2000)
    path = saved(tmp_path, "n,word\n" + '1,5" nail\n' * 300 + broken)
    with pytest.raises(InputError, match="split='no'"):
        rows_in(path)
    assert len(rows_in(path, split="no")) == 600


def test_csv_gives_the_model_of_the_same_table_in_parquet(public, tmp_path, run):
    table = pq.read_table(public("penguins"))
    table.to_pandas().to_csv(tmp_path / "t.csv")
    ours, theirs = (
        fit(source, k=3) for source in (tmp_path / "t.csv", write(table, tmp_path / "t.parquet"))
    )
    assert ours.describe()["centers"] == theirs.describe()["centers"]
    ours.save(tmp_path / "m")
    assert run("predict", tmp_path / "m", tmp_path / "t.csv", "-o", tmp_path / "out")[0] == 0
    assert pq.read_table(tmp_path / "out")["cluster"].equals(theirs.predict(table)["cluster"])


def test_a_large_file_on_s3_is_split_across_worker_processes(
    s3, processes, run, monkeypatch, tmp_path
):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 200_000)
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 20_000)
    values = np.random.default_rng(0).integers(0, 1000, 300_000)
    s3.files.pipe(
        "bucket/big.tsv", ("x\tkind\n" + "".join(f"{value}\ta\n" for value in values)).encode()
    )
    assert len(open_table("s3://bucket/big.tsv").partitions(2)) > 5
    status, out, _ = run(
        "fit",
        "s3://bucket/big.tsv",
        "-o",
        tmp_path / "m",
        "-k",
        1,
        "--scheduler",
        processes,
        "--json",
    )
    assert status == 0
    assert '"rows": 300000' in out
    assert f'"x": {values.mean():.6f}'[:-1] in out


def notes_of(path, **options):
    with pytest.warns(DataWarning):
        return "\n".join(fit(path, k=1, **options).describe()["notes"])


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


def test_a_code_page_and_codes_that_show_only_late(tmp_path):
    lines = "".join(f"{536_000 + i % 5},Lyon,{i % 3}\n" for i in range(100_000))
    path = saved(tmp_path, f"bill,town,x\n{lines}C536379,Orléans,1\n".encode("cp1252"))
    with pytest.warns(DataWarning):
        document = fit(path, k=1).describe()
    assert document["rows"] == 100_001
    assert re.search("codes have letters: bill.*Read as cp1252", " ".join(document["notes"]))
    assert rows_in(path, categorical="bill")[-1] == ("C536379", "Orléans", "1.0")


def test_codes_are_text_and_repeated_names_take_their_group(tmp_path):
    path = saved(tmp_path, "bill,x\n536365,1\n536366,2\nC536379,3\n")
    assert rows_in(path)[1:] == [("536366", "2"), ("C536379", "3")]
    path = saved(tmp_path, ",price,,weight,\nshop,min,max,min,max\na,1,2,3,4\nb,5,6,7,8\n")
    assert open_table(path).schema.names == [
        "shop",
        "price min",
        "price max",
        "weight min",
        "weight max",
    ]


def test_a_refusal_lists_every_troubled_column(tmp_path):
    path = saved(
        tmp_path, "a,b,c,d\n1,1,1,01/02/2024\n2,2,2,03/04/2024\nabout 3,3,many,05/06/2024\n"
    )
    with pytest.raises(InputError, match=r"'about 3'.*'many'.*two ways") as refusal:
        fit(path, k=1)
    assert refusal.value.columns == ("a", "c", "d")


def test_times_with_and_without_a_zone_get_a_note(tmp_path):
    assert "some have none, in: t" in notes_of(
        saved(tmp_path, "t\n2024-01-01T10:00:00Z\n2024-01-01 10:00\n")
    )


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


def test_a_column_that_is_empty_at_first_may_hold_text(tmp_path):
    document = fit(
        saved(tmp_path, "x,coupon\n" + "1.000001,\n" * 120_000 + "2,A\n" * 50), k=2
    ).describe()
    assert (document["counts"], document["centers"][1]["coupon"]) == ([120_000, 50], "A")


def test_later_files_in_another_unit_or_with_unclear_dates(tmp_path):
    model = fit(saved(tmp_path, "w,d\n50 kg,13/01/2024\n60 kg,14/01/2024\n"), k=1)
    with pytest.warns(DataWarning, match="'w' has lb here, but the model was fitted on kg"):
        model.predict(saved(tmp_path, "w,d\n110 lb,15/01/2024\n", "u.csv"))
    with pytest.raises(InputError, match=r"two ways.*date_format"):
        model.update(saved(tmp_path, "w,d\n50 kg,03/02/2024\n", "u.csv"))
