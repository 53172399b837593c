"""Repeated definitions are exact copies, the whole solver runs alone, and the README is true."""

import ast
import html
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

CHAPTERS = Path(__file__).parents[2] / "chapters"
ORDER = ["ou", "jumps", "hjb", "howard", "meanfield", "highorder"]

#: The chapters from which each may copy. The method chapters build on one another.
SOURCES = {chapter: ORDER[:n] for n, chapter in enumerate(ORDER) if n > 1}
SOURCES["findings"] = ["drivers", "tail", "surge", "capital"]
SOURCES["intro"] = ["tail", "capital", "findings"]
COPY_TAGS = {"repeated", "listing"}


def all_cells(chapter):
    return json.loads((CHAPTERS / f"{chapter}.ipynb").read_text(encoding="utf-8"))["cells"]


def cells(chapter, tag=None):
    """The source of each code cell that has this tag, or by default of each that is no copy."""
    for cell in all_cells(chapter):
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
    quiet = os.environ | {"CATLIB_PROGRESS": "0"}  # a slow machine would draw a bar on stderr
    run = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, env=quiet)
    assert (run.returncode, run.stderr) == (0, "")
    assert "one insurer" in run.stdout and "equilibrium" in run.stdout


def stored(chapter, kind):
    """All that a chapter has displayed of one MIME type. nbval holds it to the computation."""
    outputs = [output for cell in all_cells(chapter) for output in cell.get("outputs", [])]
    return " ".join("".join(output.get("data", {}).get(kind, [])) for output in outputs)


def readme():
    return (CHAPTERS.parent / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("chapter", ["intro", "findings"])
def test_the_readmes_table_is_the_one_that_the_summaries_compute(chapter):
    section = readme().split("## Findings")[1].split("\n## ")[0]
    lines = re.findall(r"^\| (.*) \|$", section, re.M)
    quoted = [line.split(" | ") for line in lines]

    first_table = re.search(r"<table>.*?</table>", stored(chapter, "text/html"), re.S)[0]
    rows = re.findall(r"<tr>.*?</tr>", html.unescape(first_table))
    computed = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in rows]
    assert quoted == computed != []


def test_each_percentage_in_the_readmes_prose_is_in_a_sentence_of_the_front_page():
    prose = re.sub(r"^\|.*", "", readme(), flags=re.M)
    sentences = re.split(r"(?<=\.)\s+", prose)
    quoted = [" ".join(sentence.split()) for sentence in sentences if "%" in sentence]
    computed = " ".join(stored("intro", "text/markdown").split())
    assert quoted
    assert [sentence for sentence in quoted if sentence not in computed] == []
