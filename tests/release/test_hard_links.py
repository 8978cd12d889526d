"""A home that shares files with a `cp -al` backup keeps working, and the backup does not change."""

import os
import shutil
from contextlib import closing

import pytest

from icat_plugin import Catalog
from icat_plugin.base import sqlite
from icat_plugin.base.files import DISK, LinkError
from icat_plugin.base.home import Home
from icat_plugin.base.times import BackOff
from icat_plugin.jobs.database import writing
from tests.release.test_format_1 import Stored


def back_up(folder, backup):
    shutil.copytree(folder, backup, copy_function=os.link)
    return contents(backup)


def contents(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}


def test_a_home_of_the_first_release_goes_on_working(tmp_path):
    stored = Stored(tmp_path)
    before = back_up(stored.home, tmp_path / "backup")
    # With no roster, sealing asks no peer.
    (stored.home / "icat.peers.json").unlink()
    shutil.rmtree(stored.home / "peers")
    stored.ask("move", stored.facts["store"], stored.folder / "store")
    audited = stored.ask("audit", "--deep")
    assert [copy["result"] for copy in audited["packages"]] == ["ok"] * 5
    with writing(Home(stored.home)) as database:
        assert database.execute("DELETE FROM jobs").rowcount
    assert stored.ask("verify", "--deep")["result"] == "unwitnessed"
    assert contents(tmp_path / "backup") == before


def test_open_handles_see_what_is_written_after_a_backup(tmp_path):
    home = tmp_path / "home"
    with Catalog.create(home) as writer, Catalog.open(home) as reader:
        writer.put("a", b"1")
        writer.seal()
        assert writer.get("a").value == reader.get("a").value == b"1"
        before = back_up(home, tmp_path / "backup")
        for key in "bc":
            writer.put(key, b"2")
            writer.seal()
        reader.verify(deep=True)
        assert writer.get("c").value == reader.get("c").value == b"2"
    assert contents(tmp_path / "backup") == before


def test_the_copy_keeps_its_permissions(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    path.chmod(0o640)
    (tmp_path / "other").hardlink_to(path)
    with closing(DISK.open(path, write=True)) as file:
        file.write(b"er", 3)
    assert (path.read_bytes(), (tmp_path / "other").read_bytes()) == (b"older", b"old")
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_database_is_copied_only_once_nobody_has_it_open(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "_UNTIL_UNUSED", BackOff(0, 0))
    (tmp_path / "home").mkdir()
    path = tmp_path / "home" / "notes.sqlite"

    def opened():
        return closing(sqlite.connect(DISK, path, ["CREATE TABLE t (n);"], busy_seconds=1))

    with opened() as first:
        first.execute("PRAGMA journal_mode = WAL")
        first.execute("INSERT INTO t VALUES (1)")
        (tmp_path / "backup").hardlink_to(path)
        with pytest.raises(LinkError, match="Stop ICAT's other processes"):
            opened()
    before = (tmp_path / "backup").read_bytes()
    with opened() as second:
        second.execute("INSERT INTO t VALUES (2)")
        assert second.execute("SELECT n FROM t").fetchall() == [(1,), (2,)]
    assert (tmp_path / "backup").read_bytes() == before
