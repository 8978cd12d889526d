"""`deploy/icat` gives a command the same settings that systemd gives the service."""

import ctypes
import itertools
import json
import os
import pwd
import random
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.test_deploy import DEPLOY, adapted

FOLDERS = ("lib/systemd", "lib64/systemd", "lib/*-linux-gnu/systemd")
SYSTEMD = [file for at in FOLDERS for file in Path("/usr").glob(f"{at}/libsystemd-shared-*.so")]


@pytest.fixture
def wrapper(tmp_path):
    """Runs the wrapper, in front of a program that prints its arguments and variables."""
    program, script = tmp_path / "program", tmp_path / "icat"
    shown = "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ)]))"
    program.write_text(f"#!{sys.executable}\n{shown}")
    program.chmod(0o755)
    ours = {
        "/opt/icat/bin/icat": program,
        "/etc/icat/environment": tmp_path / "environment",
        'USER = "icat"': f"USER = {pwd.getpwuid(os.geteuid()).pw_name!r}",
    }
    script.write_text(adapted(DEPLOY / "icat", ours))
    return lambda *words: subprocess.run(
        [sys.executable, "-I", script, *words], capture_output=True, text=True, cwd=tmp_path
    )


def test_values_reach_the_command_unexpanded(wrapper, tmp_path):
    values = {
        "ICAT_SITE_NAME": "St Mary's Record Office",
        "ICAT_ALERTS_SMTP_PASSWORD": "pä$$word #1; `touch ran` $(touch ran)",
        "ICAT_ALERTS_WEBHOOK_URL": "https://example.org/hook?a=1&b=2",
    }
    lines = [f"{name}={value}" for name, value in values.items()]
    lines += ["; A=comment", ' QUOTED = " a \\"b\\" "', "LONG=one \\", "two  "]
    (tmp_path / "environment").write_text("\n".join(lines))
    arguments, variables = json.loads(wrapper("audit", "two words").stdout)
    assert arguments == ["audit", "two words"]
    assert variables.items() >= (values | {"QUOTED": ' a "b" ', "LONG": "one two"}).items()
    assert not (tmp_path / "ran").exists()


def test_a_missing_file_is_named_and_is_not_taken_for_damage(wrapper, tmp_path):
    done = wrapper("audit")
    assert (done.returncode, done.stdout) == (2, "")
    assert str(tmp_path / "environment") in done.stderr


@pytest.mark.skipif(not SYSTEMD, reason="systemd is not installed")
def test_random_files_are_read_as_systemd_itself_reads_them(tmp_path):
    parse, load = runpy.run_path(DEPLOY / "icat")["parse"], ctypes.CDLL(SYSTEMD[-1]).load_env_file
    pieces = ["\nA=", "\nB =", "\n", "\r", " ", "\t", "'", '"', "\\", "$", "#", ";", "=", "x", "ä"]
    chance, file = random.Random(1), tmp_path / "environment"
    for _ in range(3000):
        text = "".join(chance.choices(pieces, k=chance.randrange(16)))
        if re.search(r"[#;].*\\[\r\n]", text):
            continue  # Before version 254, a backslash carried a comment on to the next line.
        file.write_bytes(text.encode())
        found = ctypes.POINTER(ctypes.c_char_p)()
        assert load(None, bytes(file), ctypes.byref(found)) == 0
        lines = itertools.takewhile(bool, found) if found else []
        pairs = (line.decode().split("=", 1) for line in lines)
        valid = {name: value for name, value in pairs if name.isascii() and name.isidentifier()}
        assert parse(text) == valid, repr(text)
