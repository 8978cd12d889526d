"""ICAT with the SQLite and liblzma of RHEL 9, on which Archivematica runs."""

import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from icat_admin.checks import libraries
from tests.support.bags import make_bag, pack_with_7z, write_bag, write_tree
from tests.support.command import icat
from tests.support.conda import CHECKOUT, conda_folder


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The variables that make a new process load the two old libraries, and no other."""
    installed, folder = conda_folder("old-libraries"), tmp_path_factory.mktemp("lib")
    for name in ("libsqlite3.so.0", "liblzma.so.5"):
        (folder / name).symlink_to(installed / "lib" / name)
    # A Python built with a newer SQLite names functions that the old one lacks. ICAT calls none.
    (folder / "sitecustomize.py").write_text("import os, sys; sys.setdlopenflags(os.RTLD_LAZY)")
    variables = {"LD_LIBRARY_PATH": str(folder), "PYTHONPATH": f"{folder}:{CHECKOUT}"}
    program = "import lzma, sqlite3; print(open('/proc/self/maps').read())"
    loaded, wanted = python(variables, "-c", program), (installed / "lib").resolve()
    if not all(f"{wanted}/{name}" in loaded.stdout for name in ("libsqlite3", "liblzma")):
        pytest.skip(f"this Python cannot load the old SQLite and liblzma. {loaded.stderr[-200:]}")
    return variables


def python(variables, *arguments):
    command, env = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, env=env, cwd=CHECKOUT, capture_output=True, text=True)


def test_bags_are_registered_and_audited(old, tmp_path):
    home, store = tmp_path / "home", tmp_path / "store"
    folder = write_bag(store, "folder")
    write_bag(store, "xz", container="tar.xz")
    tree = write_tree(tmp_path / "tree", make_bag())
    (store / "lzma.zip").write_bytes(pack_with_7z(tree, "-tzip", "-mm=lzma"))
    assert icat(home, "register", store, env=old).code == 0
    assert icat(home, "audit", "--deep", "--json", env=old).json["totals"] == {"ok": 3}
    (folder / "data/letter.txt").write_text("Forged.")
    assert icat(home, "audit", "--json", env=old).json["totals"] == {"ok": 2, "damaged": 1}
    for command in ("status", "list"):
        assert "folder" in icat(home, command, env=old).out
    icat(home, "report", "--output", tmp_path / "report.html", env=old)
    assert "data/letter.txt" in (tmp_path / "report.html").read_text()
    said = [check["message"] for check in icat(home, "doctor", "--json", env=old).json["checks"]]
    assert {"SQLite is version 3.34.0.", "liblzma is version 5.2.5."} <= set(said)


@pytest.mark.parametrize(
    ("file", "choice"),
    [
        ("bagit_hooks/reading/test_methods.py", "lzma or xz"),
        ("tasks/test_jobs.py", ""),
        ("bagit_hooks/audit_log/test_search.py", ""),
    ],
)
def test_the_tests_that_lean_on_these_libraries_pass(old, file, choice, tmp_path):
    options = ["-q", "-x", "-k", choice, "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    done = python(old | {"PYTEST_ADDOPTS": ""}, "-m", "pytest", *options, f"tests/{file}")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("version", "result"), [((3, 26, 0), "problem"), ((3, 33, 0), "warning"), ((3, 34, 1), "ok")]
)
def test_doctor_judges_the_version_of_sqlite(monkeypatch, version, result):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    finding = next(libraries.check(None))
    assert finding.result == result
    assert "{}.{}.{}".format(*version) in finding.message


def test_doctor_names_a_decompressor_that_python_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "lzma", None)
    (finding,) = [each for each in libraries.check(None) if each.result == "problem"]
    assert "without lzma" in finding.message


@pytest.mark.parametrize(
    ("micromamba", "reason"), [(None, "micromamba is not on the PATH"), ("exit 1", "out of reach")]
)
def test_tests_skip_with_the_reason_if_nothing_can_be_installed(tmp_path, micromamba, reason):
    scripts = shutil.copytree(CHECKOUT / "scripts", tmp_path / "scripts")
    for program in ("cat", "dirname", "mkdir", "rm", "tee"):
        (scripts / program).symlink_to(shutil.which(program))
    if micromamba:
        (scripts / "micromamba").write_text(f"#!/bin/sh\n{micromamba}\n")
        (scripts / "micromamba").chmod(0o755)
    command = [scripts / "install-from-conda", "tool", "tool=1"]
    subprocess.run(command, env={"PATH": str(scripts)}, check=True)
    with pytest.raises(pytest.skip.Exception, match=reason):
        conda_folder("tool", tmp_path)
