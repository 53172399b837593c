"""Chapters in JupyterLite, with Pyodide from the folder BOOK_PYODIDE and no other host."""

import os
import re
import time

import pytest
from places import CHAPTERS, INPUTS
from playwright.sync_api import expect

import catlib

pytestmark = pytest.mark.skipif(
    not os.environ.get("BOOK_PYODIDE"), reason="BOOK_PYODIDE names no Pyodide folder"
)
PATIENCE = 600_000  # milliseconds
IDLE = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
CODE_CELLS = """() => window.jupyterapp.shell.currentWidget.content.model.toJSON().cells
    .filter(cell => cell.cell_type === 'code')"""


@pytest.fixture
def context(browser):
    """A new one for each test, as JupyterLite would open the last test's notebook again."""
    with browser.new_context() as context:
        yield context


def run_to_the_end(page, site, name, prepare=None):
    """Press the page's button, run all cells, and return the tab that JupyterLite is in.

    ``prepare`` is called with that tab before any cell runs.
    """
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto(f"{site[0]}/chapters/{name}.html")
    start = time.perf_counter()
    with page.context.expect_page() as opened:
        page.locator(".btn-lite-button").click()
    lite = opened.value
    lite.set_viewport_size({"width": 1280, "height": 800})
    lite.set_default_timeout(PATIENCE)
    lite.wait_for_function(IDLE, polling=200)
    if prepare:
        prepare(lite)
    lite.evaluate("() => { window.run = jupyterapp.commands.execute('notebook:run-all-cells'); }")
    lite.locator(".jp-OutputArea-output").first.wait_for(state="attached")
    first = time.perf_counter() - start
    lite.evaluate("window.run")
    print(f"\n{name}: first answer {first:.0f} s, last {time.perf_counter() - start:.0f} s")

    cells = lite.evaluate(CODE_CELLS)
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [output for output in outputs if output["output_type"] == "error"] == []
    stored = (CHAPTERS / f"{name}.ipynb").read_text(encoding="utf-8")
    printed = "".join(output.get("text", "") for output in outputs)
    assert [kind for kind in re.findall(r"\w*Warning:", printed) if kind not in stored] == []
    assert all(cell["execution_count"] for cell in cells)
    assert page.faults == []
    return lite


def test_the_explorers_sliders_combine(page, site):
    lite = run_to_the_end(page, site, "explorer")
    handles = lite.locator(".noUi-handle")
    for slider, changes in enumerate([{"chi": 0.1}, {"chi": 0.1, "lambda_j": 0.5}]):
        model = catlib.Model(**changes)
        share = 1 - model.retention(catlib.solve(model, tol=1e-2).hedge(1, 0))
        start = time.perf_counter()
        handles.nth(slider).press("ArrowRight")
        lite.locator(f'.widget-html img[alt^="Hedge: {share:.0%} of a loss"]').wait_for()
        print(f"a slider's move: {time.perf_counter() - start:.1f} s")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ou", "jumps", "hjb", "howard", "meanfield", "own_model"])
def test_a_chapter_runs_to_the_end_with_live_sliders(page, site, name):
    lite = run_to_the_end(page, site, name)
    figure = lite.locator(".widget-vbox").first
    picture, handle = figure.locator(".widget-html"), figure.locator(".noUi-handle").first
    before, start = picture.inner_html(), time.perf_counter()
    handle.press("ArrowRight" if float(handle.get_attribute("aria-valuenow")) == 0 else "ArrowLeft")
    lite.wait_for_function(
        "([p, old]) => p.innerHTML !== old", arg=[picture.element_handle(), before]
    )
    print(f"a slider's move: {time.perf_counter() - start:.1f} s")
    expect(picture.locator("img").first).to_be_visible()


def shown(lite):
    return str([cell["outputs"] for cell in lite.evaluate(CODE_CELLS)])


@pytest.mark.slow
def test_the_data_chapter_runs_to_its_end(page, site):
    assert "the hedge rises" in shown(run_to_the_end(page, site, "data"))


@pytest.mark.slow
def test_the_report_on_an_uploaded_file(page, site):
    inputs = (
        'EVENT_FILE = "eight_scenarios.csv"\nOPTIONS = {}\nOWN_FUNDS = 100e6\n'
        "MARGIN = 1.5e6\nOTHER_RISK = 0\nPRICE = 2.5e6\nREMOVES = 0.5"
    )

    def upload_and_type(lite):
        with lite.expect_file_chooser() as chooser:
            lite.get_by_role("button", name="Upload Files").first.click()
        chooser.value.set_files(INPUTS / "eight_scenarios.csv")
        lite.locator(".jp-CSVViewer").wait_for()  # an upload opens in a tab of its own
        lite.get_by_role("tab", name="report.ipynb").click()
        lite.locator(".jp-CodeCell .cm-content", has_text="EVENT_FILE = None").fill(inputs)

    text = shown(run_to_the_end(page, site, "report", upload_and_type))
    assert "eight_scenarios.csv: 8 events" in text
    share = re.search(r"best hedge today removes ([\d.]+)%", text)[1]
    assert float(share) == pytest.approx(33.3, abs=0.3)  # as in tests/data/test_report.py
