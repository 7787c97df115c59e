"""The report and the monitor, in headless Chromium."""

import http.client
import json
import re
import shutil
import threading
import tomllib
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import pytest
from helpers import blobs, shop_table, write
from playwright.sync_api import expect, sync_playwright
from processes import Processes, until

from dask_scalable import build_cube, fit, load

HOSTILE = "</script><img src=x onerror=alert(1)><a href='https://x.invalid'>y</a>"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if path is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def page(browser):
    """Fails the test on any script error, dialog, or request that leaves this machine."""
    context, problems = browser.new_context(), []
    context.on("weberror", lambda error: problems.append(error.error))
    context.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    context.on(
        "request",
        lambda r: re.match(r"file:|data:|http://127\.0\.0\.1:", r.url) or problems.append(r.url),
    )
    context.on(
        "console",
        lambda message: "Content Security Policy" in message.text and problems.append(message.text),
    )
    yield context.new_page()
    context.close()
    assert problems == []


def opened(page, stored, tmp_path):
    stored.report(tmp_path / "r.html", title=HOSTILE)
    page.goto((tmp_path / "r.html").as_uri())
    page.wait_for_selector("body.drawn", timeout=120_000)
    return page


def test_the_report_draws_every_part_and_keeps_text_as_text(page, tmp_path, small_partitions):
    table = shop_table(12_000).rename_columns({"price": HOSTILE})
    table = table.append_column(
        "=kind", [np.where(table["size"].to_numpy() > 0.5, HOSTILE, "plain")]
    )
    model = fit(
        write(table, tmp_path / "t.parquet", row_group_size=2000),
        max_k=4,
        algorithm="kmeans,em",
        cells=512,
    )
    opened(page, model, tmp_path)
    for part in ("heat", "distributions", "map", "tests", "models", "energy", "movement"):
        assert page.locator(f"#{part} .main-svg").count(), part
    assert page.locator("tr[data-cluster]").count() == model.describe()["k"]
    assert page.locator("h1").inner_text() == HOSTILE
    assert HOSTILE[:20] in page.locator("#heat").text_content()
    page.select_option("#column", label="=kind")
    expect(page.locator("#distributions h3")).to_have_count(1)
    assert HOSTILE[:20] in page.locator("#distributions .legend").text_content()
    # Two views may share one axis.
    drawn = "['x', 'y'].map(axis => document.getElementById('map').data[0][axis])"
    before = page.evaluate(drawn)
    page.select_option("#view", index=1)
    assert page.evaluate(drawn) != before
    page.locator("tr[data-cluster] summary").first.click()
    expect(page.locator("tr[data-cluster] table").first).to_be_visible()
    assert page.locator("img, a[href*='invalid'], svg a").count() == 0


def test_the_report_has_room_for_100_clusters_and_200_columns(page, tmp_path):
    opened(page, fit(blobs(3000, 100, 200)[0], k=100), tmp_path)
    assert page.locator("#heat .xtick").count() == 200
    assert page.locator("#heat .ytick").count() == 100
    box = page.locator("#heat .main-svg").first.bounding_box()
    assert min(box["width"] / 200, box["height"] / 100) >= 14
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize(
    "columns", [{"x": [1.0]}, {"c": ["a", "b", None] * 9}], ids=["one value", "categories alone"]
)
def test_the_report_of_a_bare_table(page, tmp_path, columns):
    assert opened(page, fit(columns, k=2), tmp_path).locator("#map .main-svg").count()


def test_a_cubes_report_has_its_accuracy(page, tmp_path):
    cube = build_cube(shop_table(5000), size="4kB")
    assert f"{cube.describe()['accuracy']['count']['median']:.2%}" in opened(
        page, cube, tmp_path
    ).inner_text("body")
    assert page.locator("#accuracy .main-svg").count()


class Job:
    """A monitored fit on S3, whose store lets only so many files through."""

    def __init__(self, started, s3, folder, *flags):
        self.folder, self._turns = folder, threading.Semaphore(2)
        s3.fault = lambda size: self._turns.acquire(timeout=120) and None if size > 10_000 else None
        arguments = (
            "fit",
            "s3://bucket/watched/",
            "-o",
            "m",
            "-k",
            "2,3",
            "--cells",
            256,
            "--checkpoint",
            "c",
            "--json",
        )
        self.process = started.command(
            *arguments, "--max-time", "1h", "--monitor", *flags, cwd=folder
        )
        self.url = next(
            found[0] for line in self.process.stderr if (found := re.search(r"http://\S+", line))
        )

    def allow(self, files):
        self._turns.release(files)

    def ask(self, path, method="GET", token=True, **headers):
        address = urlsplit(self.url)
        connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
        connection.request(
            method, f"{path}?{address.query if token is True else token}", headers=headers
        )
        reply = connection.getresponse()
        return reply.status, reply.read().decode()

    def result(self):
        self.allow(100)
        out, err = self.process.communicate(timeout=120)
        assert self.process.returncode == 0, err
        return json.loads(out)


@pytest.fixture(scope="module")
def watched(s3, tmp_path_factory):
    path = tmp_path_factory.mktemp("watched") / "part.parquet"
    for number, part in enumerate(np.array_split(blobs(60_000, 3, 2)[0], 20)):
        s3.files.put(
            str(write({HOSTILE: part[:, 0], "y": part[:, 1]}, path)),
            f"bucket/watched/{number}.parquet",
        )


@pytest.fixture
def start(s3, watched, tmp_path):
    jobs = []
    with Processes() as started:
        yield lambda *flags: jobs.append(Job(started, s3, tmp_path, *flags)) or jobs[-1]
    s3.fault = None
    jobs[0].allow(100)


def test_every_control_works_on_a_running_job(page, start, run, monkeypatch):
    job = start("--workers", 1)
    page.goto(job.url)
    expect(page.locator("#round")).to_have_text("2")
    expect(page.locator("#rows")).to_have_text("6,000 of 60,000")
    for part in ("energy", "movement", "weights", "variances", "buffer"):
        assert page.locator(f"#{part} .main-svg").count(), part
    assert page.locator("#models tr").count() == 3
    assert re.fullmatch(r"\(\d+\)", page.inner_text("#cs-count"))
    assert re.match(r"http://127\.0\.0\.1:\d+/status", page.get_attribute("#dashboard", "href"))
    page.select_option("#model", index=1)
    expect(page.locator("#weights .point")).to_have_count(3)

    page.click("#suspend")
    expect(page.locator("#state")).to_contain_text("Suspending")
    job.allow(3)
    expect(page.locator("#state")).to_have_text("Suspended.")
    page.fill("[name=tolerance]", "-1")
    page.click("#apply")
    expect(page.locator("#message")).to_contain_text("--tolerance -1 will not do")
    page.fill("[name=tolerance]", "1e-9")
    page.select_option("[name=stop]", "energy")
    page.select_option("[name=primary]", "radius")
    page.click("#apply")
    expect(page.locator("#changes")).to_contain_text("Waiting for the next round")
    expect(page.locator("#round")).to_have_text("3")
    page.click("#resume")
    expect(page.locator("#changes")).to_contain_text("From round 5")

    with page.expect_download() as download:
        page.click("#job")
    saved = tomllib.loads(download.value.path().read_text())
    assert (saved["command"], saved["k"], saved["stop"], "monitor" in saved) == (
        "fit",
        "2,3",
        "energy",
        False,
    )
    assert run("run", download.value.path(), "--check")[0] == 0

    until(lambda: b'"scan": {' in (job.folder / "c").read_bytes())
    page.fill("[name=location]", str(job.folder / "c"))
    with page.expect_popup(timeout=120_000) as popup:
        page.click("#open")
    popup.value.wait_for_selector("body.drawn", timeout=120_000)
    assert "of the table was read" in popup.value.inner_text("body")

    page.click("#stop")
    expect(page.locator("#state")).to_contain_text("Stopping")
    document = job.result()
    expect(page.locator("#state")).to_contain_text("its result is saved")
    assert document["early_stop"]["reason"] == "the job was stopped"
    assert document["changes"] == [
        {"round": 5, "settings": {"tolerance": 1e-9, "stop": "energy", "primary": "radius"}}
    ]
    assert load(job.folder / "m").describe() == document
    assert page.locator("img").count() == 0


def test_only_its_own_page_with_the_token_is_served_and_closing_it_changes_nothing(page, start):
    job = start()
    page.goto(job.url)
    expect(page.locator("#round")).to_have_text("2")
    page.close()
    refused = [
        job.ask("/", token=""),
        job.ask("/status", token="token=wrong"),
        job.ask("/stop", "POST", token=""),
        job.ask("/stop", "POST", Origin="http://127.0.0.1:1"),
        job.ask("/stop", "POST", **{"Sec-Fetch-Site": "cross-site"}),
        job.ask("/job.toml", Host="rebound.invalid:80"),
    ]
    assert [status for status, _ in refused] == [403] * 6
    assert json.loads(job.ask("/status")[1])["state"] == "running"
    assert (
        job.result() == fit("s3://bucket/watched/", k=[2, 3], cells=256, max_time=3600).describe()
    )


def test_the_report_of_vectors_lists_and_finds_clusters(page, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(20_000, 64)).astype(np.float32)
    titles = [f"{HOSTILE} {row}" for row in range(len(vectors))]
    model = fit(
        {"title": titles, "v": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 64)},
        k=10_000,
        metric="cosine",
    )
    opened(page, model, tmp_path)
    assert page.locator("#list tr").count() == 50 and page.locator("#centres .main-svg").count()
    page.click("#next")
    expect(page.locator("#shown")).to_have_text("51 to 100 of 10,000")
    title = model.profiles()[9000]["typical_rows"][0]["values"]["title"]
    page.fill("#search", title)
    assert (
        title in page.locator("#list").text_content()
        and "9000" in page.locator("#list .chip").all_inner_texts()
    )
