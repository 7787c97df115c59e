"""No password, however it is spelled, reaches a message, a traceback or a file."""

import random
import re
import sqlite3
import tomllib
import traceback
import zipfile
from urllib.parse import quote

import pytest

from dask_scalable import InputError, fit
from dask_scalable.errors import without_secrets
from dask_scalable.sources.storage.locations import Location, storage_errors

PUNCTUATION = [*"/ #@?%:&=+;,'\"[]\\$!*é", "%2F", "%zz", "//"]
# Nothing listens on this port.
NOWHERE = "127.0.0.1:9"
WORD = re.compile("[QZXJ]{3}")


def passwords(count):
    """Yield words that no message has, between any of the punctuation."""
    generator = random.Random(0)
    for _ in range(count):
        parts = ["".join(generator.choices("QZXJ", k=4)) for _ in range(generator.randint(1, 3))]
        parts += generator.choices(PUNCTUATION, k=generator.randint(1, 4))
        generator.shuffle(parts)
        yield "".join(parts)


def locations_with(password):
    in_quotes = password.replace("\\", "\\\\").replace("'", "\\'")
    return [
        f"postgresql://ann:{password}@{NOWHERE}/shop",
        f"simplecache::https://ann@example.org:{password}@{NOWHERE}/t.csv?sig=QZXJ",
        f"postgresql://{NOWHERE}/shop?user=ann&password={password}",
        f"https://{NOWHERE}/t.csv?sv=1&sig={quote(password)}",
        f"host=127.0.0.1 password='{in_quotes}' dbname=shop",
        f"Server=127.0.0.1;Pwd={{{password}}};Database=shop",
        f"AccountName=ann;AccountKey=Q{password.replace(';', '')};Suffix=local",
    ]


def test_generated_passwords_are_masked_alone_and_in_sentences():
    for password in passwords(500):
        for location in locations_with(password):
            for text in (location, f"Cannot read {location}: it is gone."):
                masked = without_secrets(text)
                assert not WORD.search(masked), text
                assert without_secrets(masked) == masked, text


@pytest.mark.parametrize(
    ("text", "masked"),
    [
        ("postgresql://ann:a/b c#@?%@db/shop", "postgresql://db/shop"),
        ("postgresql://ann:12/b@db/shop", "postgresql://db/shop"),
        ("https://token@h/a@b.csv", "https://h/a@b.csv"),
        ("Copy s3://k:a b@x/t to ftp://k:c/d@y/t now", "Copy s3://x/t to ftp://y/t now"),
        ("Cannot read https://h/t?sig=x&a=b/c today", "Cannot read https://h/t today"),
        ("host=db password=a/b#c dbname=shop", "host=db password=*** dbname=shop"),
        ("Uid=ann;Pwd=a b=c;Database=shop", "Uid=ann;Pwd=***;Database=shop"),
    ],
)
def test_only_the_secret_goes(text, masked):
    assert without_secrets(text) == masked


@pytest.mark.parametrize(
    "text",
    [
        "abfss://box@account.dfs.core.windows.net/table/at=12:00/a@b.parquet",
        "hdfs://namenode:8020/home/ann@example.org/t.parquet",
        "http://[::1]:8080/a@b.csv",
        "s3://bucket/part-?/year=2020/password=none/0.parquet",
        'Cannot read postgresql://127.0.0.1:5432/shop: role "ann@corp" does not exist',
        "Is s3://bucket/t right?k=3 is too many.",
        'Write password = "${SOME_VARIABLE}".',
    ],
)
def test_text_without_a_secret_stays_whole(text):
    assert without_secrets(text) == text


def test_whatever_a_client_repeats_of_a_password_is_masked():
    for password in passwords(40):
        location = Location.of(f"ftp://ann:{password}@{NOWHERE}/t", {"a": {"secret": "XXJJ"}})
        echoes = [password, quote(password), *re.split("[/@:]", password), "XXJJ"]
        with pytest.raises(InputError, match="refused") as caught:  # noqa: SIM117
            with storage_errors("read", location, "Check it."):
                raise ValueError(f"refused {echoes}")
        assert not WORD.search("".join(traceback.format_exception(caught.value, limit=0)))


@pytest.mark.parametrize("mark", "/ #?%[")
@pytest.mark.parametrize("scheme", ["postgresql", "http", "nowhere"])
def test_a_real_clients_error_has_no_password(scheme, mark, caplog):
    url = f"{scheme}://ann:QZXJ{mark}JXZQ@{NOWHERE}/shop.csv"
    settings = {"sql": "SELECT 1"} if scheme == "postgresql" else {}
    with pytest.raises(InputError, match=f"{NOWHERE}/shop.csv") as caught:
        fit(url, k=2, **settings)
    shown = [*traceback.format_exception(caught.value), repr(vars(caught.value)), caplog.text]
    assert not WORD.search("".join(shown))


def test_a_complaint_about_usage_has_no_password(run):
    url = f"postgresql://ann:QZXJ/JXZQ@{NOWHERE}/shop"
    for arguments in ([url], ["show", "m", url], ["fit", "t", "-o", "m", "--workers", url]):
        status, _, err = run(*arguments)
        assert status == 2
        assert f"postgresql://{NOWHERE}/shop" in err
        assert not WORD.search(err)


def test_a_job_file_has_variables_for_passwords(run, tmp_path):
    job = tmp_path / "job.toml"
    for password in passwords(8):
        for location in locations_with(password):
            sql = "SELECT * FROM scan('{}')".format(location.replace("'", "''"))
            assert run("fit", location, "--sql", sql, "-o", "m", "--save-job", job)[0] == 0
            assert not WORD.search(job.read_text()), location

    sql = "SELECT '${a}' FROM scan('host=db password=a/b port=1') WHERE password = 1"
    run("fit", "postgresql://ann:a/b #@db/shop", "--sql", sql, "-o", "m", "--save-job", job)
    saved = tomllib.loads(job.read_text())
    assert saved["source"] == ["postgresql://ann:${SOURCE_PASSWORD}@db/shop"]
    assert saved["sql"] == sql.replace("${", "$${").replace("a/b", "${SOURCE_PASSWORD}")


def test_a_query_with_a_password_is_not_stored(run, tmp_path):
    sqlite3.connect(tmp_path / "empty.db").close()
    source = f"sqlite:///{tmp_path}/empty.db"
    sql = "SELECT column1 AS x FROM (VALUES (1.5), (2.5), (9.5)) WHERE 'password=QZXJ' <> ''"
    fit(source, sql=sql, k=2).save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as archive:
        assert b"QZXJ" not in archive.read("dask-scalable.json")
    assert run("cube", source, "--sql", sql, "-o", tmp_path / "c")[0] == 0
    assert b"QZXJ" not in (tmp_path / "c").read_bytes()
