"""The system's Chromium, and the site built from the notebooks' stored outputs, on loopback."""

import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from places import ROOT
from playwright.sync_api import sync_playwright

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # holds for workers too
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    names = "google-chrome", "chromium", "chromium-browser"
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        stop = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        stop("no Chromium or Chrome on the PATH; install one to run the browser tests")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


class Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        """Keep requests out of the test output."""


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    """The address of the site and its folder. nbval shows that the stored outputs are current."""
    folder = tmp_path_factory.mktemp("site")
    builder = Path(sys.executable).with_name("jupyter-book")
    command = [builder, "build", ROOT, "-W", "-n", "--keep-going", "--path-output", folder]
    subprocess.run(command, check=True, env=os.environ | {"BOOK_OUTPUTS": "stored"})
    html = folder / "_build" / "html"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=html.parent)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/html", html  # below the root, as on Pages
        server.shutdown()


@pytest.fixture(scope="module")
def context(browser):
    """A window whose pages share a cache, so each script is fetched and parsed once."""
    with browser.new_context() as context:
        yield context


@pytest.fixture
def tab(context):
    """A new tab. It is closed afterwards, with any that it has opened."""
    yield context.new_page()
    for opened in context.pages:
        opened.close()


@pytest.fixture
def page(context, tab):
    """A page that lists in ``faults`` its errors, and outside requests, which ``QUIET`` stops."""
    tab.goto("about:blank")  # so that no earlier page is laid out again
    tab.set_viewport_size({"width": 360, "height": 740})  # a small phone
    tab.faults = faults = []

    def note_request(request):
        if request.url.startswith("http") and not request.url.startswith("http://127.0.0.1:"):
            faults.append(f"outside request: {request.url}")

    def note_error(error):
        faults.append(f"script error: {error}")

    def note_response(response):
        if response.status >= 400:
            faults.append(f"{response.status}: {response.url}")

    context.on("request", note_request)
    tab.on("pageerror", note_error)
    tab.on("response", note_response)
    yield tab
    context.remove_listener("request", note_request)
    tab.remove_listener("pageerror", note_error)
    tab.remove_listener("response", note_response)
