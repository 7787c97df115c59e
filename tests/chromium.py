"""Headless Chromium, for the tests of the report and of the monitor."""

import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

# As the name of a column or a category, this must show as text.
HOSTILE = "</script><img src=x onerror=alert(1)><a href='https://x.invalid'>y</a>"

PROGRAMS = ("chromium", "chromium-browser", "google-chrome")
QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
LOCAL_URL = re.compile(r"file:|data:|http://127\.0\.0\.1:")

expect.set_options(timeout=60_000)


@contextmanager
def launched_browser():
    """Start Chromium, or skip the test if it is not installed."""
    installed = [path for path in map(shutil.which, PROGRAMS) if path]
    if not installed:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=installed[0], args=QUIET_FLAGS)


@contextmanager
def strict_page(browser):
    """Open a page that fails the test on any script error, dialog, or request off this machine."""
    problems = []

    def on_dialog(dialog):
        problems.append(dialog.message)
        dialog.dismiss()

    def on_request(request):
        if not LOCAL_URL.match(request.url):
            problems.append(request.url)

    def on_console(message):
        if "Content Security Policy" in message.text:
            problems.append(message.text)

    context = browser.new_context()
    context.on("weberror", lambda error: problems.append(error.error))
    context.on("dialog", on_dialog)
    context.on("request", on_request)
    context.on("console", on_console)
    yield context.new_page()
    context.close()
    assert problems == [], problems
