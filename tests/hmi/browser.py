"""The installed Chromium, kept off the network."""

import contextlib
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_S = 60
# Each view, and something that is there once its data is.
VIEWS = {
    "Now": ".now canvas",
    "Forecasts": "[aria-label='Load error'] table",
    "Schedule": "[aria-label=Prices] canvas",
    "Devices": ".devices tbody tr",
    "Control": "fieldset:enabled",
}
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextlib.contextmanager
def open_page(browser, url, **options):
    """In a zone far from the site's. Fails on a script error, a breach of policy or a request elsewhere."""
    faults, origin = [], url.partition("#")[0]

    def on_console(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    with browser.new_context(timezone_id="America/Chicago", **options) as context:
        context.set_default_timeout(1000 * PATIENCE_S)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", on_console)
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page.goto(url)
        yield page
    assert faults == []
