"""Definitions that a chapter repeats are exact copies, and the whole solver runs alone."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

CHAPTERS = Path(__file__).parents[2] / "chapters"
ORDER = ["ou", "jumps", "hjb", "howard", "meanfield", "highorder"]

#: The chapters from which each may copy. The method chapters build on one another.
SOURCES = {chapter: ORDER[:n] for n, chapter in enumerate(ORDER) if n > 1}
SOURCES |= dict.fromkeys(
    ["intro", "findings"], ["drivers", "tail", "feedback", "surge", "market", "capital"]
)
COPY_TAGS = {"repeated", "listing"}


def cells(chapter, tag=None):
    """The source of each code cell that has this tag, or by default of each that is no copy."""
    notebook = json.loads((CHAPTERS / f"{chapter}.ipynb").read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        tags = COPY_TAGS.intersection(cell["metadata"].get("tags", []))
        if cell["cell_type"] == "code" and (tag in tags if tag else not tags):
            yield "".join(cell["source"])


def statements(chapter, tag=None):
    """The name and text of each top-level statement in those cells."""
    for source in cells(chapter, tag):
        lines = source.splitlines()
        for node in ast.parse(source).body:
            yield getattr(node, "name", None), lines[node.lineno - 1 : node.end_lineno]


def definitions(chapters, tag=None):
    return {name: text for each in chapters for name, text in statements(each, tag) if name}


@pytest.mark.parametrize("chapter", SOURCES)
def test_repeated_definitions_are_the_originals(chapter):
    originals = definitions(SOURCES[chapter])
    copies = dict(statements(chapter, "repeated"))
    assert copies
    assert copies == {name: originals.get(name) for name in copies}
    assert not copies.keys() & dict(statements(chapter)).keys()


def test_the_listing_is_the_solver_that_the_chapters_derive():
    originals = definitions([*SOURCES["meanfield"], "meanfield"])
    listed = definitions(["meanfield"], "listing")
    assert "damped_loop" in listed
    assert listed == {name: originals.get(name) for name in listed}


def test_the_listing_runs_alone():
    """Its own last lines hold its results to the library's."""
    (listing,) = cells("meanfield", "listing")
    run = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert "one insurer" in run.stdout and "equilibrium" in run.stdout
