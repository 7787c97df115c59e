"""The URLs and paths of tables in Azure and on Windows, which are only parsed here."""

import re

import fsspec
import pytest

from dask_scalable import InputError
from dask_scalable.sources.lakes.delta import _deltalake_options
from dask_scalable.sources.lakes.roots import bare_path, location_near
from dask_scalable.sources.storage.data_file import lake_file
from dask_scalable.sources.storage.locations import Location


class AzureUrls(fsspec.AbstractFileSystem):
    """Parses URLs as adlfs does, which leaves the account out of a path."""

    protocol = ("abfs", "abfss")
    _URL = re.compile(r"abfss?://(?P<box>[^@/]+)(@(?P<account>\w+)[^/]*)?(?P<path>.*)")

    @classmethod
    def _strip_protocol(cls, url):
        match = cls._URL.fullmatch(url)
        return match["box"] + match["path"] if match else url

    @classmethod
    def _get_kwargs_from_urls(cls, url):
        account = cls._URL.fullmatch(url)["account"]
        return {"account_name": account} if account else {}


def test_the_folder_of_a_table_keeps_the_account_in_the_url(monkeypatch):
    monkeypatch.setattr("fsspec.core.get_filesystem_class", lambda protocol: AzureUrls)
    monkeypatch.setattr("fsspec.core.filesystem", lambda _, **options: AzureUrls(**options))
    place = Location.of("abfss://box@shop.dfs.core.windows.net/sales/p=a", {"account_key": "k"})
    home = location_near(place, "box/sales")
    system, path = home.open()
    assert (system.storage_options["account_name"], path) == ("shop", "box/sales")
    assert _deltalake_options(home) == {"account_name": "shop", "account_key": "k"}


def test_a_drive_of_windows_is_no_protocol(tmp_path):
    assert bare_path("C:/lake/sales/") == bare_path("file:///C:/lake/sales") == "C:/lake/sales"

    def file_at(url):
        root = Location.of(tmp_path)
        return lake_file(root, root.open().system, url, size=1, entry=None, constants=())

    assert file_at("C:/lake/sales/a.parquet").path.endswith("C:/lake/sales/a.parquet")
    with pytest.raises(InputError, match="another kind of store"):
        file_at("s3://bucket/sales/a.parquet")
