"""`icat archivematica setup`, `icat doctor`, and a site that has no Archivematica."""

import subprocess
import sys

from tests.support.aips import new_uuid, write_aip
from tests.support.bags import write_bag
from tests.support.storage_service import KEY


def test_setup_prints_the_form_for_aips_and_aics_and_no_secret(site, built, monkeypatch):
    monkeypatch.setenv("ICAT_HOOK_TOKEN", "hunter2")
    site.store(*built.nine[:2])

    done = site.run("archivematica", "setup", "--url", "https://icat.example.org/")
    assert done.code == 0
    assert "shows 2 stored packages to icat" in done.out
    assert ("post_store_aip" in done.out, "post_store_aic" in done.out) == (True, True)
    assert done.out.count(" https://icat.example.org/hooks/archivematica/<package_uuid>\n") == 2
    assert "even a reader's, can see the hook token" in done.out
    assert "REPORT_URL=https://icat.example.org/hooks\n" in done.out
    assert not [text for text in ("hunter2", KEY, "Warning") if text in done.out]


def test_setup_warns_of_what_would_keep_it_from_working(site):
    site.use_mount()

    report = site.run("archivematica", "setup", "--json").json
    assert report["callbacks"][0]["uri"].startswith("http://127.0.0.1:8470/hooks/")
    told = ["is absent or empty", "ICAT_HOOK_TOKEN", "Only this machine"]
    assert all(text in warning for text, warning in zip(told, report["warnings"], strict=True))


def test_setup_refuses_an_address_that_would_break_every_store(site):
    done = site.run("archivematica", "setup", "--url", "icat.example.org:8470")
    assert (done.code, "not a whole address" in done.err) == (2, True)


def test_setup_and_doctor_try_the_connection(site, service, monkeypatch):
    def doctor():
        checks = site.run("doctor", "--json").json["checks"]
        return [check["result"] for check in checks if check["topic"] == "archivematica"]

    assert doctor() == ["ok", "warning"]
    service.stop()
    assert (doctor(), site.run("archivematica", "setup").code) == (["problem"], 3)
    for variable in service.env:
        monkeypatch.delenv(variable)
    assert (doctor(), site.run("archivematica", "setup").code) == ([], 2)


def test_a_site_without_archivematica_imports_none_of_its_libraries(tmp_path):
    script = """
import sys
from icat_admin.cli import main
from bagit_hooks.stores.backends.local import LocalBackend
LocalBackend.is_read_apart = lambda *_: False  # So that what a reader imports shows here.
home, bag, aip = sys.argv[1:]
assert main(["--home", home, "register", bag]) == main(["--home", home, "audit"]) == 0
import icat_admin.web.routes.archivematica, icat_admin.checks.archivematica
assert not {"httpx", "lxml"} & sys.modules.keys()
assert main(["--home", home, "register", aip]) == 0
assert {"httpx", "lxml"} & sys.modules.keys() == {"lxml"}
"""
    paths = [tmp_path / "home", write_bag(tmp_path, "plain"), write_aip(tmp_path, new_uuid("a"))]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
