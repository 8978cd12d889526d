"""What all the commands have in common."""

import io
import itertools
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from icat_admin import cli, progress
from icat_plugin.base.settings import SECTIONS
from tests.bagit_hooks.helpers import results, write_bags
from tests.support import command
from tests.support.bags import write_bag


def test_a_new_home_has_nothing_to_show_and_init_starts_no_catalog(icat, home):
    assert (icat("status")["token"], icat("list")["packages"]) == (None, [])
    assert "icat register" in icat("audit", code=2)["hint"]
    assert not home.path.exists()
    assert icat("init", "--name", "Town Archive")["name"] == "Town Archive"
    assert not home.catalog.exists()


def test_a_deleted_catalog_is_damage_and_is_never_started_afresh(icat, home, store):
    icat("register", write_bag(store, "a"))
    shutil.rmtree(home.catalog)
    for arguments in (["register", store], ["audit"], ["verify"], ["status"], ["list"], ["seal"]):
        assert "catalog is gone" in icat(*arguments, code=1)["error"]


def test_unknown_ids_and_bad_tokens_are_wrong_usage(icat, store):
    icat("register", write_bag(store, "a"))
    for arguments in (
        ["audit", "a", "b"],
        ["list", "b"],
        ["list", "a", "--version", "2"],
        ["history", "a", "data/none"],
        ["verify", "--expect", "1:xyz"],
        ["withdraw", "a", "--reason", "r", "--at", "/none"],
    ):
        assert icat(*arguments, code=2)["error"]


@pytest.mark.parametrize("section", SECTIONS)
def test_every_command_names_a_mistake_in_any_section(icat, configure, section):
    configure(f"[[{section}]]\ncolour = 1" if section == "stores" else f"[{section}]\ncolour = 1")
    assert "colour" in icat("list", code=2)["error"]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ('[[stores]]\nname = "x"', "needs a path"),
        ('[[stores]]\npath = "/x"\nhours = "nights"', "22:00-06:00"),
        ('[[stores]]\npath = "/x"\nhours = "22-25"', "22:00-06:00"),
        ('[[stores]]\npath = "/x"\nrate = 0', "more than zero"),
        ('[[stores]]\npath = "/x"\n[[stores]]\npath = "/x"', "Two of"),
        ('[audit]\ninterval = "0s"', "more than zero"),
    ],
)
def test_malformed_store_settings(icat, configure, settings, complaint):
    configure(settings)
    assert complaint in icat("status", code=2)["error"]


def test_a_terminal_gets_a_bar_with_the_time_remaining(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress.time, "monotonic", itertools.count().__next__)
    with progress.byte_progress("Auditing") as report:
        for done in range(1, 5):
            report(done * 10**6, 10**7, "/store/[b]\x07")
    shown = sys.stderr.getvalue()
    assert "4.0/10.0 MB" in shown
    assert "left [b]\\x07" in shown
    assert "0:00:" in shown


def test_a_closed_pipe_or_a_narrow_encoding_does_not_change_the_exit_code(icat, home, store):
    icat("register", write_bag(store, "地図"))
    assert "\\u5730" in command.icat(home.path, "list", env={"PYTHONIOENCODING": "latin-1"}).out
    arguments = [*command.ICAT, "audit", "--home", home.path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as audit:
        audit.stdout.close()
    assert audit.returncode == 0


def test_a_crash_is_inconclusive_and_not_damage(home, monkeypatch, capsys):
    monkeypatch.setattr("icat_admin.output.check_settings", lambda _: 1 / 0)
    assert cli.main(["audit", "--home", str(home.path), "--json"]) == 3
    printed = capsys.readouterr()
    assert "ZeroDivisionError" in json.loads(printed.out)["error"]
    assert "Traceback" in printed.err


def test_help_imports_nothing_heavy():
    code = "import sys, icat_admin.cli as c; c.main(['--help']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    heavy = {"celery", "httpx", "lxml", "rich", "cryptography", "py7zr", "starlette", "sqlite3"}
    assert "register" in printed
    assert heavy.isdisjoint(printed.split())


def test_processes_that_race_record_each_bag_once(icat, home, store):
    write_bags(store, "abcdef")
    with ThreadPoolExecutor() as threads:
        runs = list(
            threads.map(lambda _: command.icat(home.path, "register", store, "--json"), "123")
        )

    assert [run.code for run in runs] == [0] * 3
    outcomes = [result for run in runs for result in results(run.json).values()]
    assert sorted(outcomes) == ["registered"] * 6 + ["unchanged"] * 12
    assert icat("status")["packages"] == 6
    assert icat("audit")["additions"] == {}
