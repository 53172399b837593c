"""The sliders' two fronts, the tables, and the stored notebooks."""

import csv
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from urllib.parse import unquote

import nbformat
import pytest
from places import CHAPTERS, ROOT

from catlib import Model
from catlib.book import Slider, front, panels, sci, sliders, text
from catlib.model.model import FIELDS

NOTEBOOKS = sorted(CHAPTERS.glob("*.ipynb"))
SLIDERS = {"slope": Slider("slope", [1, 2, 0])}


def draw(slope=1):
    (panel,) = panels(("A line", "x", "y"))
    panel.plot([0, 1], [0, 1 / slope])
    return [panel]


def test_an_exception_in_any_stored_frame_fails_the_cell():
    with pytest.raises(ZeroDivisionError):
        sliders.stored_frames(draw, SLIDERS)


def test_a_live_widget_redraws_and_does_not_swallow_exceptions():
    controls, picture = sliders.live_widget(draw, "caption", SLIDERS).children
    (control,) = controls.children
    first, control.value = picture.value, 2
    assert "<img" in picture.value and picture.value != first
    with pytest.raises(ZeroDivisionError):
        control.value = 0
    assert "ZeroDivisionError" in picture.value and "<img" not in picture.value


def test_errors_round_up_and_small_effects_are_marked(monkeypatch):
    shown = []
    monkeypatch.setattr(text, "display", shown.append)
    text.table("t", "caption", {"α": ["a", "b"], "effect": ([-0.5, 0.001], ".3f", [1e-7, 0.0021])})
    html = shown[0].data
    assert "−0.500 <small>±\xa00.001</small>" in html and "0.003, within error" in html
    stored = unquote(re.search(r'utf-8,([^"]*)', html)[1], encoding="utf-8-sig")
    assert list(csv.reader(stored.lstrip("\ufeff").splitlines())) == [
        ["α", "effect", "error of effect"],
        ["a", "-0.500", "0.001"],
        ["b", "0.001", "0.003"],
    ]
    assert [sci(e) for e in (4.1e-5, 0.02, 3e-16)] == ["5×10⁻⁵", "0.02", "1×10⁻⁹"]


def test_a_shared_error_is_stated_once(monkeypatch):
    shown = []
    monkeypatch.setattr(text, "display", shown.append)
    even, uneven = ([1, 2], ".2f", [1e-3, 1e-5]), ([1, 0.01], ".2f", [1e-3, 0.03])
    text.table("t", "Caption.", {"a": even, "b": even})
    text.table("t", "Caption.", {"a": even, "b": uneven})
    text.table("t", "Caption.", {"a": even, "b": uneven}, uniform=True)
    stated = [re.findall(r"±\s([\d.]+\d)[^/]*/(?:small></)?(\w+)", each.data) for each in shown]
    assert stated == [
        [("0.01", "figcaption")],
        [("0.01", "th"), ("0.01", "td"), ("0.03", "td")],
        [("0.01", "th"), ("0.03", "th")],
    ]
    assert "0.01 <small>within error" in shown[2].data


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_is_small_complete_and_portable(path):
    stored = path.read_text(encoding="utf-8")
    cells = [cell for cell in nbformat.reads(stored, 4).cells if cell.cell_type == "code"]
    assert path.stat().st_size < 10**6
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not re.search('jupyter.widget|site-packages|NBVAL_|nbval-|"stderr"', stored)


def test_the_notation_table_is_the_model():
    page = (CHAPTERS / "notation.md").read_text(encoding="utf-8").split("## Quantities")[0]
    listed = dict(re.findall(r"\| `(\w+)` \| (\S+) \|", page))
    defaults = {name: getattr(Model(), name) for name in FIELDS}
    assert listed == {n: f"{v:g}" if isinstance(v, float) else str(v) for n, v in defaults.items()}


def test_a_wrong_change_in_the_library_fails_a_notebook(tmp_path):
    """A default changes by a little. The chapter's own asserts still hold, and nbval objects."""
    shutil.copytree(ROOT / "catlib", tmp_path / "catlib", ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copy(CHAPTERS / "jumps.ipynb", tmp_path)
    source = tmp_path / "catlib" / "model" / "model.py"
    source.write_text(source.read_text().replace("alpha: float = 1.71", "alpha: float = 1.711"))
    options = ["--nbval", "--nbval-current-env", "--nbval-sanitize-with", ROOT / "nbval.cfg"]
    command = [sys.executable, "-m", "pytest", "--exitfirst", *options, "jumps.ipynb"]
    env = os.environ | {"PYTHONPATH": str(tmp_path)}  # a kernel looks there before its folder
    result = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert result.returncode == 1 and "Cell outputs differ" in result.stdout


def test_a_heavy_cell_is_left_out_only_in_a_browser_and_says_so(monkeypatch):
    shown = []
    monkeypatch.setattr(text, "display", shown.append)
    assert not front.too_heavy("a large grid") and shown == []
    monkeypatch.setattr(front, "IN_BROWSER", True)
    assert front.too_heavy("a large grid") and "a large grid" in shown[0].data


CHANGES_ALL = """
import warnings, catlib, matplotlib
left_over = catlib.Model.chi = 1
matplotlib.rcParams["font.size"] = 99
warnings.simplefilter("ignore")
"""
LOOKS = """
import os, warnings, catlib, matplotlib
warnings.warn("seen")
print(os.getpid())
"left_over" in globals(), catlib.Model.chi, matplotlib.rcParams["font.size"]
"""


def test_a_kernel_forgets_the_notebook_before_and_is_replaced_if_it_dies(tmp_path, monkeypatch):
    monkeypatch.setenv("CATLIB_THREADS", "1")  # so that one kernel has to run them all
    sources = {"a": "import os; os._exit(1)", "b": LOOKS, "c": CHANGES_ALL, "d": LOOKS}
    paths = [tmp_path / f"{name}.ipynb" for name in sources]
    for path, source in zip(paths, sources.values(), strict=True):
        nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    store_all = runpy.run_path(ROOT / "scripts" / "store_outputs.py")["store_all"]
    assert store_all(paths, None) == ["a.ipynb"]
    before, after = (nbformat.read(path, 4).cells[0].outputs for path in paths[1::2])
    assert before == after and len(after) == 3


def build_book(folder):
    """``jupyter-book build``, in this process: its imports take longer than a small book."""
    from click.testing import CliRunner
    from jupyter_book.cli.main import build

    return CliRunner().invoke(build, [str(folder), "-W"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_a_build_shows_fresh_numbered_outputs_and_stops_at_a_failure(tmp_path):
    """A book of one chapter, whose stored output is out of date."""
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: page\n")
    extensions = {name: str(ROOT / "_ext") for name in ("book_execution", "book_numbering")}
    (tmp_path / "_config.yml").write_text(json.dumps({"sphinx": {"local_extensions": extensions}}))
    code = 'from catlib.book import table\ntable("t", open("news").read(), {"a": ["b"]})'
    cells = [
        nbformat.v4.new_markdown_cell("# Title\n\nSee {numref}`tab-t`."),
        nbformat.v4.new_code_cell(code, outputs=[nbformat.v4.new_output("stream", text="Stale")]),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "page.ipynb")
    (tmp_path / "news").write_text("Fresh")
    assert build_book(tmp_path).exit_code == 0
    page = (tmp_path / "_build" / "html" / "page.html").read_text(encoding="utf-8")
    assert "Fresh" in page and "Stale" not in page and page.count("Table 1") == 2
    (tmp_path / "news").unlink()  # the notebook itself is unchanged
    result = build_book(tmp_path)
    assert result.exit_code != 0 and "page.ipynb: FAILED" in result.stdout
