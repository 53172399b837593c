"""Install the book's pinned environment in .venv, for the interpreter that runs this script.

An environment of another interpreter is replaced. Any Python, however old, can read this file.
"""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit(
        "The book needs Python 3.11 or later, and " + sys.executable + " is Python "
        + sys.version.split()[0] + ". Name a newer one: make PYTHON=python3.12"
    )  # fmt: skip

import subprocess
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
READY = HOME / ".ready"  # written last, and read by make
SOURCES = ROOT / "requirements.txt", ROOT / "pyproject.toml"
IDENTITY = "import os, pip, sys; print(os.path.realpath(sys.base_prefix), sys.version)"

try:
    found = subprocess.run([PYTHON, "-c", IDENTITY], capture_output=True, text=True).stdout
except OSError:
    found = ""
if found.strip() != str(Path(sys.base_prefix).resolve()) + " " + sys.version:
    print("Creating .venv for Python", sys.version.split()[0])
    venv.create(HOME, clear=True, symlinks=sys.platform != "win32", with_pip=True)

if not READY.exists() or any(file.stat().st_mtime > READY.stat().st_mtime for file in SOURCES):
    print("Installing the pinned packages, which takes a minute or two")
    sys.stdout.flush()
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    for what in ["--requirement", SOURCES[0]], ["--no-build-isolation", "--editable", ROOT]:
        if subprocess.run(pip + what).returncode:
            sys.exit("The install failed. The pins are for Python 3.11 to 3.14.")
    # pip would compile on one core, and the packages' own tests too, which nothing imports.
    compiler = [PYTHON, "-m", "compileall", "-qq", "-j", "0"]
    leave_out = ["-x", r"site-packages.*[\\/]tests[\\/]"]
    packages = HOME / ("Lib" if sys.platform == "win32" else "lib")
    subprocess.run(compiler + leave_out + [packages, ROOT / "catlib"])
    READY.touch()
