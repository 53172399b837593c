"""Other machines: the pins, the script that installs them, and a container's limits."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import loky.backend.context
import pytest
from packaging.requirements import Requirement
from places import ROOT

from catlib._support.threads import cores

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PINS = (ROOT / "requirements.txt").read_text(encoding="utf-8")
SCRIPT = ROOT / "scripts" / "environment.py"


def wanted(lines, **machine):
    needs = (Requirement(line) for line in lines if not line.startswith("#"))
    return [need for need in needs if need.marker is None or need.marker.evaluate(machine)]


@pytest.mark.parametrize("python", ["3.11.0", "3.14.0"])
@pytest.mark.parametrize(
    "system, processor, has_numba",
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", False),
        ("win32", "AMD64", True),
    ],
)
def test_each_declared_package_has_one_pin_that_suits_it(python, system, processor, has_numba):
    machine = {"python_full_version": python, "sys_platform": system, "platform_machine": processor}
    pins = wanted(PINS.splitlines(), **machine)
    versions = {pin.name: next(iter(pin.specifier)).version for pin in pins}
    assert len(versions) == len(pins) and ("numba" in versions) == has_numba
    groups = PROJECT["project"]["optional-dependencies"] | PROJECT["dependency-groups"]
    for need in wanted(sum(groups.values(), PROJECT["project"]["dependencies"]), **machine):
        assert versions[need.name] in need.specifier


def test_an_old_python_is_told_so():
    code = f"import runpy, sys; sys.version_info = (3, 10); runpy.run_path({str(SCRIPT)!r})"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1 and "needs Python 3.11 or later" in result.stderr


def test_a_half_made_environment_is_replaced_and_a_failed_install_is_not_ready(
    tmp_path, monkeypatch, capfd
):
    create = venv.create

    def create_quickly(home, with_pip, **options):
        """To install pip takes seconds, so the new environment borrows this one's."""
        create(home, **options)
        if with_pip:
            site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
            (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    (tmp_path / "scripts").mkdir()
    script = shutil.copy(SCRIPT, tmp_path / "scripts")
    (tmp_path / "requirements.txt").write_text("not a requirement\n")
    venv.create(tmp_path / ".venv", with_pip=False)
    (tmp_path / ".venv" / "left over").touch()
    monkeypatch.setattr(venv, "create", create_quickly)
    with pytest.raises(SystemExit, match="The install failed"):
        runpy.run_path(script)
    assert "Invalid requirement" in capfd.readouterr().err
    assert not {"left over", ".ready"} & set(os.listdir(tmp_path / ".venv"))


def test_cores_follow_a_quota_and_then_the_user(monkeypatch):
    monkeypatch.delenv("CATLIB_THREADS", raising=False)
    monkeypatch.setattr(loky.backend.context, "_cpu_count_cgroup", lambda count: 1)
    assert cores() == 1
    monkeypatch.setenv("CATLIB_THREADS", "3")
    assert cores() == 3
