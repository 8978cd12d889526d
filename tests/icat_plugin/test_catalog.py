"""The public `Catalog`, as a host program uses it."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from icat_plugin import (
    Catalog,
    IcatError,
    KeyExistsError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.treappad import Pad, epoch
from tests.support.pads import FAST, append_forgery
from tests.support.trees import on_both_trees  # noqa: F401


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def catalog(home):
    with Catalog.create(home) as catalog:
        catalog.put("report.pdf", b"sha256:1")
        catalog.put_many([("a", b"1"), ("b", b"2")])
        catalog.seal()
        yield catalog


def keys(catalog, prefix=""):
    return [entry.key for entry in catalog.scan(prefix)]


def test_amend_history_and_older_snapshots(catalog, home):
    catalog.amend("report.pdf", b"/sha3:2")
    assert str(catalog.seal()).startswith("2:")
    with Catalog.open(home) as reader:
        assert reader.get("report.pdf").value == b"sha256:1/sha3:2"
        assert reader.get("report.pdf", snapshot=1).value == b"sha256:1"
        assert reader.get("report.pdf", snapshot=0) is None
        first, second = reader.history("report.pdf")
        assert (first.snapshot, second.snapshot, second.value) == (1, 2, b"/sha3:2")
        assert abs(datetime.now(UTC) - second.time) < timedelta(hours=1)
        assert reader.history("absent") == []
        for snapshot in (3, -1):
            with pytest.raises(NotFoundError):
                reader.get("a", snapshot=snapshot)


def test_keys_come_back_in_the_type_that_was_asked(catalog):
    catalog.put_many([("r\u00e9sum\u00e9", b""), (b"r\xff", b"")])
    catalog.seal()
    assert keys(catalog, "r") == ["report.pdf", "r\u00e9sum\u00e9", "r\udcff"]
    assert keys(catalog, b"r\xc3") == ["r\u00e9sum\u00e9".encode()]
    assert catalog.get("r\udcff").value == b""


def test_reads_answer_from_sealed_snapshots_and_writes_survive_a_close(catalog, home):
    catalog.put("c", b"3")
    assert catalog.get("c") is None
    catalog.close()
    with Catalog.open(home) as again:
        with pytest.raises(KeyExistsError):
            again.put("c", b"other")
        again.amend("c", b"4")
        again.seal()
        assert again.get("c").value == b"34"


def test_a_seal_with_nothing_new_makes_no_snapshot(catalog):
    assert catalog.seal() == catalog.verify()
    assert catalog.seal().number == 1


def failing_items():
    yield from ((f"new {number}", b"v" * 50) for number in range(300))
    raise RuntimeError("the caller's own fault")


@pytest.mark.parametrize(
    ("items", "error"),
    [
        (lambda: [("new", b""), ("a", b"")], KeyExistsError),
        (lambda: [("new", b""), ("kept", b"")], KeyExistsError),
        (lambda: [("new", b""), ("new", b"")], KeyExistsError),
        (lambda: [("new", b""), ("", b"")], UsageError),
        (lambda: [("new", b""), ("k" * 16_385, b"")], UsageError),
        (lambda: [("new", b""), ("k", bytes(65_536))], UsageError),
        (lambda: [("new", b""), ("k", "text")], UsageError),
        (lambda: [("new", b""), (3, b"")], UsageError),
        (failing_items, RuntimeError),
    ],
)
def test_put_many_is_all_or_nothing(catalog, home, monkeypatch, items, error):
    monkeypatch.setattr(epoch, "_BATCH_BYTES", 2000)
    monkeypatch.setattr(epoch, "BUFFER_SIZE", 1000)
    catalog.put("kept", b"")
    with pytest.raises(error):
        catalog.put_many(items())
    catalog.put("later", b"")
    catalog.close()
    with Catalog.open(home) as again:
        again.seal()
        assert keys(again) == ["a", "b", "kept", "later", "report.pdf"]


def test_amend_needs_a_key_and_has_a_limit(catalog):
    with pytest.raises(NotFoundError):
        catalog.amend("absent", b"")
    for _ in range(254):
        catalog.amend("a", b"+")
    with pytest.raises(UsageError, match="255 parts"):
        catalog.amend("a", b"+")
    catalog.seal()
    assert len(catalog.history("a")) == 255


def test_a_forged_or_rolled_back_catalog_fails_the_token(catalog, home, tmp_path):
    shutil.copytree(home / "catalog", tmp_path / "old" / "catalog")
    catalog.put("c", b"3")
    token = catalog.seal()
    with Catalog.create(tmp_path / "forged") as forged:
        for key in "abc":
            forged.put(key, b"forged")
            forged.seal()
    assert catalog.verify(deep=True, expect=str(token)) == token
    for source in ("old", "forged"):
        shutil.rmtree(home / "catalog")
        shutil.copytree(tmp_path / source / "catalog", home / "catalog")
        with Catalog.open(home) as swapped, pytest.raises(TamperedError, match="does not extend"):
            swapped.verify(expect=token)


def test_a_home_that_lost_its_catalog_never_starts_another(catalog, home):
    with pytest.raises(UsageError, match="already"):
        Catalog.create(home)
    shutil.rmtree(home / "catalog")
    for start in (Catalog.open, Catalog.create):
        with pytest.raises(TamperedError):
            start(home)


def test_misuse_raises_icat_errors(catalog, home, tmp_path):
    (tmp_path / "file").touch()
    catalog.put("c", b"")
    with Catalog.open(home) as second, pytest.raises(UsageError, match="wait for itself"):
        second.put("d", b"")
    catalog.close()
    for misuse in (
        lambda: Catalog.open(tmp_path / "empty"),
        lambda: Catalog.create(tmp_path / "file" / "home"),
        lambda: Catalog.create(tmp_path / "other", skip=7),
        lambda: catalog.get("a"),
    ):
        with pytest.raises(IcatError):
            misuse()


def test_a_reader_does_not_wait_for_a_writer(catalog, home):
    catalog.put("c", b"")
    with Catalog.open(home) as reader:
        assert keys(reader) == ["a", "b", "report.pdf"]
        catalog.seal()
        reader.verify()
        assert "c" in keys(reader)


def test_writers_in_several_processes_take_turns(catalog, home):
    program = """
import sys, icat_plugin
with icat_plugin.Catalog.open(sys.argv[1]) as catalog:
    for number in range(10):
        catalog.put(f"writer {sys.argv[2]} {number}", b"")
        catalog.seal()
"""
    commands = [[sys.executable, "-c", program, home, name] for name in "xyz"]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(subprocess.call, commands)) == [0, 0, 0]
    assert catalog.verify(deep=True).number == 31
    assert len(keys(catalog, "writer")) == 30


@pytest.mark.parametrize("name", ["tree-0001", "pending-2"])
def test_a_quick_verify_notices_rot_in_the_newest_bytes(home, name):
    with Catalog.create(home) as catalog:
        catalog.put("sealed", b"true value")
        catalog.seal()
        catalog.put("pending", b"true value")
    file = home / "catalog" / name
    file.write_bytes(file.read_bytes().replace(b"true", b"fake"))
    with Catalog.open(home) as catalog, pytest.raises(TamperedError):
        catalog.verify()


def test_a_deep_verify_notices_a_snapshot_that_drops_entries(home):
    with Catalog.create(home) as catalog:
        catalog.put("kept", b"")
        catalog.seal()
    with closing(Pad(FAST, home / "catalog")) as pad:
        append_forgery(pad, [(b"other", b"", False)])
    with Catalog.open(home) as catalog, pytest.raises(TamperedError, match="changed or dropped"):
        catalog.verify(deep=True)
