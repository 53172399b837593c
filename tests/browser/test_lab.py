"""The explorer in a real JupyterLab."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from places import CHAPTERS
from playwright.sync_api import expect

import catlib


@pytest.fixture
def lab(browser, tmp_path):
    shutil.copy(CHAPTERS / "explorer.ipynb", tmp_path)
    token = secrets.token_hex()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    private = ["CONFIG_DIR", "DATA_DIR", "RUNTIME_DIR"]
    env = {f"JUPYTER_{name}": str(tmp_path / "state") for name in private}
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LanguageServerManager.autodetect=False",  # the search for them is slow
    ]
    env = os.environ | env | {"JUPYTER_TOKEN": token, "PATH": path}
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=env
    ) as server:
        try:
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("state/jpserver-*-open.html")):
                assert server.poll() is None and time.monotonic() < deadline, (
                    "JupyterLab did not start"
                )
                time.sleep(0.1)
            port = json.loads(next(tmp_path.glob("state/jpserver-*.json")).read_text())["port"]
            yield f"http://127.0.0.1:{port}/lab/tree/explorer.ipynb?token={token}"
        finally:
            server.terminate()


def test_moving_a_slider_solves_again(page, lab):
    page.set_viewport_size({"width": 1300, "height": 3000})
    page.set_default_timeout(120_000)
    page.goto(lab)
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
    )
    page.evaluate("() => { window.jupyterapp.commands.execute('notebook:run-all-cells'); }")
    picture, handles = page.locator(".widget-html"), page.locator(".noUi-handle")

    def shows(**changes):
        model = catlib.Model(**changes)
        share = 1 - model.retention(catlib.solve(model, tol=1e-2).hedge(1, 0))
        picture.locator(f'img[alt^="Hedge: {share:.0%} of a loss"]').wait_for()

    shows()
    handles.nth(0).press("ArrowRight")
    shows(chi=0.1)
    handles.nth(1).press("ArrowRight")  # a combination that no stored frame has
    shows(chi=0.1, lambda_j=0.5)
    handles.nth(3).press("Home")
    expect(picture).to_contain_text("the expected cost is infinite", timeout=120_000)
