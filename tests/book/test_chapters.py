"""A chapter that repeats a definition from another repeats it exactly."""

import ast
import json
from pathlib import Path

import pytest

CHAPTERS = Path(__file__).parents[2] / "chapters"
ORDER = ["ou", "jumps", "hjb", "howard", "meanfield", "highorder"]

#: The chapters from which each may copy. The method chapters build on one another.
SOURCES = {chapter: ORDER[:n] for n, chapter in enumerate(ORDER) if n}
SOURCES |= {"intro": ["surge", "capital"], "findings": ["surge", "market", "capital"]}


def statements(chapter, *, repeated):
    """The name and text of each top-level statement, in the repeated cells or in the others."""
    notebook = json.loads((CHAPTERS / f"{chapter}.ipynb").read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        tags = cell["metadata"].get("tags", [])
        if cell["cell_type"] == "code" and ("repeated" in tags) == repeated:
            lines = "".join(cell["source"]).splitlines()
            for node in ast.parse("\n".join(lines)).body:
                yield getattr(node, "name", None), lines[node.lineno - 1 : node.end_lineno]


@pytest.mark.parametrize("chapter", SOURCES)
def test_repeated_definitions_are_the_originals(chapter):
    originals = {
        name: text
        for earlier in SOURCES[chapter]
        for name, text in statements(earlier, repeated=False)
        if name
    }
    copies = dict(statements(chapter, repeated=True))
    assert copies
    assert copies == {name: originals.get(name) for name in copies}
    assert not copies.keys() & dict(statements(chapter, repeated=False)).keys()
