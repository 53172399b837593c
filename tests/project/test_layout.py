"""Imports point one way, wherever in a file they stand."""

import ast
import functools
import graphlib

from places import ROOT

#: What each folder may import. The modules at the top may import anything.
BELOW = {"_support": set(), "model": {"_support"}, "common": {"_support", "model"}}
BELOW |= dict.fromkeys(["highorder", "monotone", "montecarlo", "data"], set(BELOW))
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "catlib").rglob("*.py")
}


@functools.cache
def imports(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = ".".join([*module.split(".")[: -node.level], *filter(None, [node.module])])
            for name in node.names:
                choices = f"{source}.{name.name}", source, f"{source}.__init__"
                found.add(next(choice for choice in choices if choice in MODULES))
    return found


def test_there_is_no_cycle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_the_engines_share_the_model_and_not_each_other():
    for module in MODULES:
        if (folder := module.split(".")[1]) in BELOW:
            assert {other.split(".")[1] for other in imports(module)} <= BELOW[folder] | {folder}, (
                module
            )
