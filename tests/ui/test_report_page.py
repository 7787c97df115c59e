"""The report, in headless Chromium."""

import numpy as np
import pyarrow as pa
import pytest
from chromium import HOSTILE, launched_browser, strict_page
from helpers import blobs, shop_table, write
from playwright.sync_api import expect

from dask_scalable import build_cube, fit


@pytest.fixture(scope="module")
def browser():
    with launched_browser() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with strict_page(browser) as page:
        yield page


def open_report(page, model_or_cube, tmp_path):
    model_or_cube.report(tmp_path / "r.html", title=HOSTILE)
    page.goto((tmp_path / "r.html").as_uri())
    page.wait_for_selector("body.drawn", timeout=120_000)


def test_the_report_draws_every_part_and_keeps_text_as_text(page, tmp_path, small_partitions):
    table = shop_table(12_000).rename_columns({"price": HOSTILE})
    kind = np.where(table["size"].to_numpy() > 0.5, HOSTILE, "plain")
    table = table.append_column("=kind", [kind])
    path = write(table, tmp_path / "t.parquet", row_group_size=2000)
    model = fit(path, max_k=4, algorithm="kmeans,em", cells=512)

    open_report(page, model, tmp_path)
    for part in ("heat", "distributions", "map", "tests", "models", "energy", "movement"):
        assert page.locator(f"#{part} .main-svg").count(), part
    assert page.locator("tr[data-cluster]").count() == model.describe()["k"]
    assert page.locator("h1").inner_text() == HOSTILE
    assert HOSTILE[:20] in page.locator("#heat").text_content()

    page.select_option("#column", label="=kind")
    expect(page.locator("#distributions h3")).to_have_count(1)
    assert HOSTILE[:20] in page.locator("#distributions .legend").text_content()

    # Two views may share one axis, so both are compared.
    read_map_places = "['x', 'y'].map(axis => document.getElementById('map').data[0][axis])"
    first_view = page.evaluate(read_map_places)
    page.select_option("#view", index=1)
    assert page.evaluate(read_map_places) != first_view

    page.locator("tr[data-cluster] summary").first.click()
    expect(page.locator("tr[data-cluster] table").first).to_be_visible()
    assert page.locator("img, a[href*='invalid'], svg a").count() == 0


def test_the_report_has_room_for_100_clusters_and_200_columns(page, tmp_path):
    values, _, _ = blobs(3000, 100, 200)
    open_report(page, fit(values, k=100), tmp_path)
    assert page.locator("#heat .xtick").count() == 200
    assert page.locator("#heat .ytick").count() == 100
    box = page.locator("#heat .main-svg").first.bounding_box()
    assert min(box["width"] / 200, box["height"] / 100) >= 14
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize(
    "columns", [{"x": [1.0]}, {"c": ["a", "b", None] * 9}], ids=["one value", "categories alone"]
)
def test_the_report_of_a_bare_table(page, tmp_path, columns):
    open_report(page, fit(columns, k=2), tmp_path)
    assert page.locator("#map .main-svg").count()


def test_a_cubes_report_has_its_accuracy(page, tmp_path):
    cube = build_cube(shop_table(5000), size="4kB")
    median_error = cube.describe()["accuracy"]["count"]["median"]
    open_report(page, cube, tmp_path)
    assert f"{median_error:.2%}" in page.inner_text("body")
    assert page.locator("#accuracy .main-svg").count()


def test_the_report_of_vectors_lists_and_finds_clusters(page, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(20_000, 64)).astype(np.float32)
    table = {
        "title": [f"{HOSTILE} {row}" for row in range(len(vectors))],
        "v": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 64),
    }
    model = fit(table, k=10_000, metric="cosine")

    open_report(page, model, tmp_path)
    assert page.locator("#list tr").count() == 50
    assert page.locator("#centres .main-svg").count()
    page.click("#next")
    expect(page.locator("#shown")).to_have_text("51 to 100 of 10,000")

    title = model.profiles()[9000]["typical_rows"][0]["values"]["title"]
    page.fill("#search", title)
    assert title in page.locator("#list").text_content()
    assert "9000" in page.locator("#list .chip").all_inner_texts()
