"""What a CSV column is taken to hold, and what happens when later rows or files differ."""

import re

import pyarrow.parquet as pq
import pytest
from csv_helpers import notes_of, rows_in, saved

from dask_scalable import DataWarning, InputError, fit
from dask_scalable.sources.opening import open_table


def test_predict_copies_long_identifiers_codes_and_prices_unchanged(tmp_path, run):
    lines = [
        (1234567890123456789 + i // 2, f"0{1000 + i % 9}", f"${i % 5}", i % 7)
        for i in range(50_000)
    ]
    path = saved(
        tmp_path,
        "customer,zip,price,x\n" + "".join(",".join(map(str, line)) + "\n" for line in lines),
    )
    _, _, err = run("fit", path, "-o", tmp_path / "m", "-k", 2, "--columns", "x,zip")
    assert "leading zeros: zip" in err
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
    centre = fit(path, k=1, columns="y").describe()["centers"][0]
    assert centre["y"] == pytest.approx(2 + 0.5 / 400_001, abs=1e-12)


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
    path = saved(tmp_path, "t\n2024-01-01T10:00:00Z\n2024-01-01 10:00\n")
    assert "some have none, in: t" in notes_of(path)


def test_a_column_that_is_empty_at_first_may_hold_text(tmp_path):
    path = saved(tmp_path, "x,coupon\n" + "1.000001,\n" * 120_000 + "2,A\n" * 50)
    document = fit(path, k=2).describe()
    assert (document["counts"], document["centers"][1]["coupon"]) == ([120_000, 50], "A")


def test_later_files_in_another_unit_or_with_unclear_dates(tmp_path):
    model = fit(saved(tmp_path, "w,d\n50 kg,13/01/2024\n60 kg,14/01/2024\n"), k=1)
    with pytest.warns(DataWarning, match="'w' has lb here, but the model was fitted on kg"):
        model.predict(saved(tmp_path, "w,d\n110 lb,15/01/2024\n", "u.csv"))
    with pytest.raises(InputError, match=r"two ways.*date_format"):
        model.update(saved(tmp_path, "w,d\n50 kg,03/02/2024\n", "u.csv"))
