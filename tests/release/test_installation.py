"""`doctor` notices that release 0.1 is installed beside this one."""

import sys

import pytest

from tests.release import first_release
from tests.support.command import icat_here


def warnings_of(home):
    checks = icat_here(home, "doctor", "--json").json["checks"]
    return [check for check in checks if check["topic"] == "installation"]


def test_doctor_says_how_to_remove_release_0_1(tmp_path, monkeypatch):
    if not first_release.is_in_history():
        pytest.skip("this checkout lacks the commit of release 0.1")
    assert warnings_of(tmp_path / "home") == []
    installed = first_release.install(tmp_path / "release")
    monkeypatch.setattr("sys.path", [*sys.path, str(installed)])
    [found] = warnings_of(tmp_path / "home")
    assert found["result"] == "warning"
    assert "-m pip uninstall icat icat-plugin`" in found["hint"]


def test_doctor_leaves_another_project_of_that_name_alone(tmp_path, monkeypatch):
    other = tmp_path / "icat-0.1.0.dist-info"
    other.mkdir()
    (other / "METADATA").write_text("Name: icat\nVersion: 0.1.0\n")
    (other / "entry_points.txt").write_text("[console_scripts]\nicat = icat.icat:main\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert warnings_of(tmp_path / "home") == []
