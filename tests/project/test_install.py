"""The package outside the checkout, with its declared dependencies alone; and the README."""

import functools
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from places import ROOT
from reference import PAPER_SCHEME

README = (ROOT / "README.md").read_text(encoding="utf-8")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@functools.cache
def top_folders(name):
    return {file.parts[0] for file in metadata.files(name)} - {"..", "__pycache__"}


def link(requirements, site):
    """Lend these packages and their dependencies to another environment, to need no network."""
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            package = metadata.distribution(requirement.name)
            for top in top_folders(requirement.name):
                if not (site / top).exists():
                    (site / top).symlink_to(package.locate_file(top))
            link(package.requires or [], site)


def install(target, home):
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    link(PROJECT["project"]["dependencies"] + PROJECT["build-system"]["requires"], site)
    python = home / "bin" / "python"
    options = "--no-index", "--no-build-isolation", "--no-compile"
    run(sys.executable, "-m", "pip", "--python", python, "install", *options, target, cwd=home)
    return site, python


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if sys.platform == "win32":
        pytest.skip("these environments are made of symbolic links, in the POSIX layout")
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "_build", "build", "__pycache__", "*.egg-info"),
    )
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    author = "-c", "user.name=test", "-c", "user.email="
    run("git", *author, "commit", "--no-gpg-sign", "-m", "Test", cwd=source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    targets = {"wheel": next((source / "dist").glob("*.whl")), "git": f"git+{source.as_uri()}"}
    with ThreadPoolExecutor() as pool:
        results = pool.map(install, targets.values(), [folder / name for name in targets])
        return dict(zip(targets, results, strict=True))


def test_a_wheel_and_a_git_address_install_the_same_sources(installed):
    wheel, git = (
        {file.relative_to(site): file.read_bytes() for file in site.glob("catlib/**/*.py")}
        for site, _ in installed.values()
    )
    assert wheel == git != {}


ON_A_COARSE_GRID = """
import runpy, catlib, catlib.monotone.kernels
catlib.Grid.paper = lambda: catlib.Grid.uniform(nt=10, nx=20, ny=6, nu=10)
runpy.run_module("catlib", run_name="__main__")
"""


def test_the_installed_package_prints_the_comparison_in_the_readme(installed):
    """The paper's own grid is slow. The scheme's tests solve it, and hold it to the reference."""
    site, python = installed["wheel"]
    printed = run(python, "-c", ON_A_COARSE_GRID, cwd=python.parent)
    reference = f"{PAPER_SCHEME['value'][1][1]:.5f}   {PAPER_SCHEME['hedge'][1][1]:.3f}"
    table, replaced = re.subn(r"(?<=grid   ).*", reference, printed.split("\n\n")[0])
    assert replaced == 1 and "0.08851" in table and table in README
    assert (site / "catlib" / "py.typed").exists()
    assert "MIT" in next(site.glob("catlib-*/licenses/LICENSE")).read_text()
    assert not any((site / name).exists() for name in ("matplotlib", "IPython", "jupyter_book"))


def test_the_python_in_the_readme_prints_what_it_says(capsys):
    code = re.search(r"```python\n(.*?)```", README, re.S)[1]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # (.*)", code) != []
