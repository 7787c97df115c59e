"""The monitor of a running job, in headless Chromium."""

import http.client
import json
import re
import threading
import tomllib
from urllib.parse import urlsplit

import numpy as np
import pytest
from chromium import HOSTILE, launched_browser, strict_page
from helpers import blobs, write
from playwright.sync_api import expect
from processes import Processes, until

from dask_scalable import fit, load

SOURCE = "s3://bucket/watched/"
FIT_FLAGS = "-o m -k 2,3 --cells 256 --checkpoint c --json --max-time 1h --monitor"
# A larger reply holds a file's rows, and not just its footer.
MAX_FOOTER_BYTES = 10_000


@pytest.fixture(scope="module")
def browser():
    with launched_browser() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with strict_page(browser) as page:
        yield page


class MonitoredFit:
    """A monitored fit on S3, whose store lets two files through, and then as many as allowed."""

    def __init__(self, processes, s3, folder, *flags):
        self.folder = folder
        self._permits = threading.Semaphore(2)
        s3.fault = self._wait_for_permit
        self.process = processes.command("fit", SOURCE, *FIT_FLAGS.split(), *flags, cwd=folder)
        self.url = self._announced_url()

    def _wait_for_permit(self, reply_bytes):
        if reply_bytes > MAX_FOOTER_BYTES:
            self._permits.acquire(timeout=120)

    def _announced_url(self):
        for line in self.process.stderr:
            if match := re.search(r"http://\S+", line):
                return match.group()
        pytest.fail("the job ended without announcing its monitor")

    def allow(self, n_files):
        self._permits.release(n_files)

    def ask(self, path, method="GET", *, query=None, headers=None):
        """Return the status and the body. The query has the job's token, unless one is given."""
        address = urlsplit(self.url)
        if query is None:
            query = address.query
        connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
        connection.request(method, f"{path}?{query}", headers=headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode()

    def result(self):
        """Let the job run to its end, and return its document."""
        self.allow(100)
        output, errors = self.process.communicate(timeout=120)
        assert self.process.returncode == 0, errors
        return json.loads(output)


@pytest.fixture(scope="module")
def table_on_s3(s3, tmp_path_factory):
    path = tmp_path_factory.mktemp("watched") / "part.parquet"
    values, _, _ = blobs(60_000, 3, 2)
    for number, part in enumerate(np.array_split(values, 20)):
        write({HOSTILE: part[:, 0], "y": part[:, 1]}, path)
        s3.files.put(str(path), f"bucket/watched/{number}.parquet")


@pytest.fixture
def start_fit(s3, table_on_s3, tmp_path):
    jobs = []
    with Processes() as processes:

        def start(*flags):
            jobs.append(MonitoredFit(processes, s3, tmp_path, *flags))
            return jobs[-1]

        yield start
    s3.fault = None
    for job in jobs:
        job.allow(100)


def check_what_is_shown(page):
    expect(page.locator("#round")).to_have_text("2")
    expect(page.locator("#rows")).to_have_text("6,000 of 60,000")
    for part in ("energy", "movement", "weights", "variances", "buffer"):
        assert page.locator(f"#{part} .main-svg").count(), part
    assert page.locator("#models tr").count() == 3
    assert re.fullmatch(r"\(\d+\)", page.inner_text("#cs-count"))
    assert re.match(r"http://127\.0\.0\.1:\d+/status", page.get_attribute("#dashboard", "href"))
    page.select_option("#model", index=1)
    expect(page.locator("#weights .point")).to_have_count(3)


def suspend_change_and_resume(page, job):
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


def check_the_job_file(page, run):
    with page.expect_download() as download:
        page.click("#job")
    path = download.value.path()
    saved = tomllib.loads(path.read_text())
    assert saved["command"] == "fit"
    assert saved["k"] == "2,3"
    assert saved["stop"] == "energy"
    assert "monitor" not in saved
    status, _, _ = run("run", path, "--check")
    assert status == 0


def check_the_report_of_the_checkpoint(page, job):
    checkpoint = job.folder / "c"
    until(lambda: b'"scan": {' in checkpoint.read_bytes())
    page.fill("[name=location]", str(checkpoint))
    with page.expect_popup(timeout=120_000) as popup:
        page.click("#open")
    popup.value.wait_for_selector("body.drawn", timeout=120_000)
    assert "of the table was read" in popup.value.inner_text("body")


def test_every_control_works_on_a_running_job(page, start_fit, run):
    job = start_fit("--workers", 1)
    page.goto(job.url)
    check_what_is_shown(page)
    suspend_change_and_resume(page, job)
    check_the_job_file(page, run)
    check_the_report_of_the_checkpoint(page, job)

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


def test_only_its_own_page_with_the_token_is_served_and_closing_it_changes_nothing(page, start_fit):
    job = start_fit()
    page.goto(job.url)
    expect(page.locator("#round")).to_have_text("2")
    page.close()

    replies = [
        job.ask("/", query=""),
        job.ask("/status", query="token=wrong"),
        job.ask("/stop", "POST", query=""),
        job.ask("/stop", "POST", headers={"Origin": "http://127.0.0.1:1"}),
        job.ask("/stop", "POST", headers={"Sec-Fetch-Site": "cross-site"}),
        job.ask("/job.toml", headers={"Host": "rebound.invalid:80"}),
    ]
    assert [status for status, _ in replies] == [403] * 6
    _, body = job.ask("/status")
    assert json.loads(body)["state"] == "running"
    assert job.result() == fit(SOURCE, k=[2, 3], cells=256, max_time=3600).describe()
