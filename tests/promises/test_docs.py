"""The manual's commands run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from processes import BIN

from dask_scalable import load


def blocks(page, language):
    """Return the page's code blocks, as pairs of a file name (perhaps empty) and the code."""
    return re.findall(
        rf'```{language}(?: title="(.*?)")?\n(.*?)```',
        (ROOT / "docs" / page).read_text(),
        re.DOTALL,
    )


def output_of_commands(page, folder):
    subprocess.run(
        [sys.executable, ROOT / "jobs/flights_table.py", folder / "demo/flights.parquet"],
        check=True,
    )
    for name, text in blocks(page, "(?:python|toml)"):
        (folder / name).write_text(text)
    script = "\n".join(text for _, text in blocks(page, "sh"))
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def names_after(page):
    script = "\n".join(text for _, text in blocks(page, "python"))
    names = {}
    exec(script, names)
    return names


def test_getting_started(tmp_path):
    output = output_of_commands("getting-started.md", tmp_path)
    assert all(
        words in output
        for words in ("distance very high", "delay very high", "28,135 new rows in 1 file")
    )
    assert load(tmp_path / "demo/year.model").describe()["rows"] == 336_776


def test_the_nightly_job(tmp_path):
    assert "29,425 new rows. " in output_of_commands("tutorials/nightly-job.md", tmp_path)
    assert load(tmp_path / "flights.model").describe()["rows"] == 195_583
    assert (tmp_path / "flights.html").exists()


def test_the_customer_segments(public, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("retail.parquet").symlink_to(public("retail"))
    names = names_after("tutorials/customer-segments.md")
    output = capsys.readouterr().out
    assert [rows for _, rows in names["sizes"]] == names["model"].describe()["counts"]
    assert "CustomerID" in output
    assert "division" in output
    assert all(profile["rule"]["precision"] >= 0.8 for profile in names["model"].profiles())
    assert min(profile["share"] for profile in names["finer"].profiles()) >= 0.05


def test_the_topics_in_embeddings(tmp_path, monkeypatch):
    from huggingface_hub.errors import LocalEntryNotFoundError

    monkeypatch.chdir(tmp_path)
    try:
        names = names_after("tutorials/embeddings.md")
    except LocalEntryNotFoundError:
        pytest.skip("the embeddings cannot be downloaded")
    cluster_of = names["cluster_of"]
    assert cluster_of["tuesday"] == cluster_of["thursday"] != cluster_of["violin"]
    assert np.load("centers.npy").shape == (300, 384)


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]), ids=lambda page: page.name
)
def test_links_lead_to_pages_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [anchor_of(heading) for heading in headings], anchor
