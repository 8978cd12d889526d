"""The file layer, the way to open SQLite, and the folders that settings move out of the home."""

import errno
import fcntl
import os
import sqlite3
from contextlib import closing

import pytest

from icat_plugin import UsageError
from icat_plugin.base import sqlite
from icat_plugin.base.files import DISK, LinkError
from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import Jobs
from tasks.engine.runner import Runner
from tests.support.bags import write_bag
from tests.support.command import icat

FIRST = "CREATE TABLE notes (text TEXT); INSERT INTO notes VALUES ('a; b');"
SECOND = "ALTER TABLE notes ADD COLUMN who TEXT;"


def opened(path, *migrations):
    return closing(sqlite.connect(DISK, path, migrations, busy_seconds=1))


def test_the_home_may_be_a_link_but_nothing_in_it(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "home").symlink_to("real")
    home = Home(tmp_path / "home")
    home.files.replace_bytes(home.path / "file", b"kept")
    assert (tmp_path / "real" / "file").read_bytes() == b"kept"
    (home.path / "link").symlink_to("file")
    with pytest.raises(LinkError, match="home/link"):
        home.files.read_bytes(home.path / "link", 10)


def test_a_private_file_is_private_whatever_draft_was_left(tmp_path):
    (tmp_path / "key.new").touch(0o644)
    with (tmp_path / "key.new").open("rb") as watcher:
        DISK.replace_bytes(tmp_path / "key", b"secret", private=True)
        assert watcher.read() == b""
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("refusal", "expected"),
    [(None, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full", "raised"])],
)
def test_a_sync_is_a_full_one_where_the_system_has_that(tmp_path, monkeypatch, refusal, expected):
    calls = []

    def full_sync(descriptor, command):
        assert command == 51
        calls.append("full")
        if refusal:
            raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    try:
        DISK.sync_folder(tmp_path)
    except OSError:
        calls.append("raised")
    assert calls == expected


def test_a_database_gets_only_the_migrations_that_it_lacks(tmp_path):
    with opened(tmp_path / "db", FIRST) as database:
        assert database.execute("PRAGMA fullfsync").fetchone() == (1,)
    with opened(tmp_path / "db", FIRST, SECOND) as database:
        assert database.execute("SELECT text, who FROM notes").fetchall() == [("a; b", None)]


def test_a_failed_migration_and_a_newer_database_change_nothing(tmp_path):
    path = tmp_path / "db"
    with opened(path, FIRST, SECOND):
        before = path.read_bytes()
    with pytest.raises(sqlite3.Error), opened(path, FIRST, SECOND, "DROP TABLE notes;", "WRONG;"):
        pass
    with pytest.raises(UsageError, match="Upgrade ICAT"), opened(path, FIRST):
        pass
    assert path.read_bytes() == before


@pytest.mark.parametrize("lease", ["../../../outside", "{}/outside"])
def test_a_name_in_the_job_table_leads_nowhere_outside(tmp_path, monkeypatch, lease):
    answers = iter([{lease.format(tmp_path): 1}, {}])
    monkeypatch.setattr(Jobs, "leases", lambda self, queue: next(answers))
    Runner(Home(tmp_path / "home")).reclaim(Queue.BULK)
    assert os.listdir(tmp_path) == ["home"]


def test_a_new_site_keeps_its_catalog_and_audit_log_where_the_settings_say(tmp_path):
    home, disk = tmp_path / "home", tmp_path / "disk"
    (disk / "catalog" / "lost+found").mkdir(parents=True)
    env = {"ICAT_PATHS_CATALOG": f"{disk}/catalog", "ICAT_PATHS_AUDIT_LOG": f"{disk}/audit"}
    assert icat(home, "register", write_bag(tmp_path / "store", "bag"), env=env).code == 0
    assert icat(home, "audit", env=env).code == 0
    assert sorted(os.listdir(disk)) == ["audit", "catalog"]
    assert {"head", "lost+found"} <= set(os.listdir(disk / "catalog"))
    assert not {"audit", "catalog"} & set(os.listdir(home))
    # A disk that is not mounted is no reason to start afresh.
    disk.rename(tmp_path / "away")
    assert icat(home, "register", tmp_path / "store", env=env).code == 1
    assert not disk.exists()
