"""`icat repair` on honest damage."""

import errno
import json
import os
import shutil
import tarfile
import unicodedata
from pathlib import Path

import pytest
from msgspec.structs import replace

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations import repair
from bagit_hooks.packages import compare
from bagit_hooks.stores.backends import local
from icat_plugin.base.errors import InconclusiveError
from tasks.alerts.audit_messages import describe_faults
from tests.bagit_hooks.operations.repair.conftest import BAG, contents, files_in
from tests.support import command
from tests.support.bags import (
    CONTAINERS,
    make_bag,
    payload,
    rot_container,
    tar_bytes,
    under,
    write_bag,
)

LETTER, COAST = "data/letter.txt", "data/maps/coast.tif"


def sources(entry):
    return {file["path"]: file["source"] for file in entry["files"]}


def test_two_copies_with_different_damage_mend_each_other(site, icat):
    one, other = site.add()
    (one / LETTER).write_bytes(b"rot")
    (one / "data/planted").write_bytes(b"planted")
    shutil.rmtree(other / "data/maps")
    (other / "bag-info.txt").write_bytes(b"edited")
    icat("audit", code=1)

    done = site.repair("--yes")

    first, second = done[str(one)], done[str(other)]
    assert first["result"] == second["result"] == "repaired"
    assert sources(first) == {LETTER: str(other), "data/planted": ""}
    assert set(sources(second).values()) == {str(one)}
    assert files_in(one) == files_in(other) == BAG
    assert files_in(Path(first["kept"])) == {LETTER: b"rot", "data/planted": b"planted"}
    assert files_in(Path(second["kept"])) == {"bag-info.txt": b"edited"}
    assert site.events() == ["registered", "copy", "repaired", "repaired"]
    assert icat("history", "maps")["events"][-1]["snapshot"]
    assert site.repair("--yes") == {}
    assert icat("audit")["additions"]["repaired"] == 2
    assert {entry["result"] for entry in site.repair().values()} == {"unchanged"}


def test_a_repair_shows_in_reports_and_makes_evidence_format_2(site, icat, tmp_path):
    one, _ = site.add()
    (one / LETTER).unlink()
    site.repair()
    for kind, words in (("premis", "<eventType>recovery<"), ("html", "was repaired")):
        icat("report", "--format", kind, "--output", tmp_path / kind)
        assert words in (tmp_path / kind).read_text()
    for package, number in (("maps", 2), ("in-vault", 1)):
        icat("prove", package, "--output", tmp_path / package)
        described = json.loads((tmp_path / package / "data/package.json").read_text())
        assert described["format"] == number
        assert (described["events"][-1]["event"] == "repaired") == (number == 2)
        icat("check-proof", tmp_path / package, "--expect", described["token"])


def test_messages_about_damage_name_the_command(site, icat, home, tmp_path):
    one, _ = site.add()
    (one / LETTER).unlink()
    assert "icat repair maps" in icat("audit", code=1, text=True)
    icat("report", "--output", tmp_path / "report.html")
    assert "icat repair maps" in (tmp_path / "report.html").read_text()
    assert "icat repair" in icat("status", text=True)
    with AuditLog(home) as log:
        [check] = log.faults()
    assert "icat repair maps" in str(describe_faults([check]))
    assert replace(check, id="-a b;c").repair_command == "icat repair -- '-a b;c'"


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("is_known", [True, False])
def test_a_folder_is_mended_and_rebuilt_from_any_container(site, icat, container, is_known):
    folder, source = site.add("directory", container)
    for damage in ((folder / COAST).unlink, lambda: shutil.rmtree(folder)):
        damage()
        if is_known:
            icat("audit", "maps", code=1)
        entry = site.repair()[str(folder)]
        assert entry["unread"] == [str(source)] * is_known
        assert files_in(folder) == BAG


def test_files_are_found_in_a_tar_whose_names_mislead(site, icat):
    tree = make_bag({"data/a": b"one", "data/data/a": b"two", "data/b": b"one", "data/c": b"one"})
    folder, archive = site.add("directory", "tar", tree=tree, name="data")
    links = [tarfile.TarInfo(f"data/data/{name}") for name in "bc"]
    for link in links:
        link.type, link.linkname = tarfile.LNKTYPE, "data/data/a"
    stored = {path: data for path, data in tree.items() if path not in ("data/b", "data/c")}
    archive.write_bytes(tar_bytes(under("data", stored), [(link, b"") for link in links]))
    icat("withdraw", "maps", "--at", archive, "--reason", "repacked")
    icat("register", archive, "--id", "maps")
    shutil.rmtree(folder)
    icat("audit", "maps", code=1)
    assert site.repair()[str(folder)]["unread"] == [str(archive)]
    assert files_in(folder) == tree


@pytest.mark.parametrize("damage", ["rot", "cut", "gone", "unpacked"])
def test_an_archive_is_replaced_whole(site, icat, damage):
    one, other = site.add("tar.gz", "tar.gz")
    if damage == "rot":
        rot_container(one)
    elif damage == "cut":
        one.write_bytes(one.read_bytes()[:50])
    else:
        one.unlink()
    if damage == "unpacked":
        write_bag(one.parent, one.name, BAG)
    old = one.read_bytes() if one.is_file() else None
    icat("audit", "maps", code=1)
    entry = site.repair()[str(one)]
    assert one.read_bytes() == other.read_bytes()
    assert sources(entry) == {"": str(other)}
    if old:
        assert Path(entry["kept"]).read_bytes() == old
    assert not icat("audit")["unregistered"]
    assert len(icat("register", one.parent)["packages"]) == 2


def test_an_archive_is_never_made_from_one_that_is_packed_otherwise(site):
    _, _, zipped = site.add("tar", "directory", "zip")
    rot_container(zipped)
    site.refused(zipped, "an archive with its recorded digest")


def test_a_split_archive_is_a_source_and_is_not_written(site, icat):
    [folder] = site.add("directory")
    packed = tar_bytes(under("maps", BAG))
    for store in site.stores[1:]:
        (store / "maps.tar.001").write_bytes(packed[:3000])
        (store / "maps.tar.002").write_bytes(packed[3000:])
        icat("register", store / "maps.tar.001", "--id", "maps")
    shutil.rmtree(folder)
    site.repair()
    assert files_in(folder) == BAG
    (site.stores[2] / "maps.tar.002").write_bytes(b"rot")
    site.refused(site.stores[2] / "maps.tar.001", "several parts")


def test_with_no_right_bytes_nothing_is_changed(site):
    one, other = site.add()
    (one / LETTER).write_bytes(b"rot")
    (one / "data/planted").write_bytes(b"planted")
    (other / LETTER).unlink()
    assert site.refused(one, "No copy")["lost"] == [LETTER]
    assert "repaired" not in site.events()


def test_what_has_a_source_is_mended_though_another_file_is_lost(site, icat):
    one, other = site.add()
    for path in (one / LETTER, other / LETTER, one / COAST):
        path.write_bytes(b"rot")
    entry = site.repair(code=1)[str(one)]
    assert (entry["result"], entry["written"], entry["lost"]) == ("refused", True, [LETTER])
    assert files_in(one) == BAG | {LETTER: b"rot"}
    assert "still not intact" in icat("history", "maps")["events"][-1]["reason"]


def test_a_source_that_the_log_calls_intact_and_is_not_is_mended_too(site, icat):
    one, other, third = site.add("directory", "directory", "directory")
    (one / LETTER).unlink()
    icat("audit", "maps", code=1)
    (other / LETTER).write_bytes(b"rot")
    (third / LETTER).rename(third / "data/renamed")
    site.repair()
    assert files_in(one) == files_in(other) == files_in(third) == BAG


def test_files_with_one_content_are_all_made_from_one(site):
    tree = make_bag({f"data/{name}": b"alike" for name in "abc"})
    [only] = site.add("directory", tree=tree)
    (only / "data/a").unlink()
    (only / "data/b").write_bytes(b"rot")
    site.repair()
    assert files_in(only) == tree


def test_whatever_stands_in_a_files_way_is_kept(site, tmp_path):
    one, _ = site.add()
    outside = shutil.move(one / "data/maps", tmp_path / "outside")
    (one / "data/maps").symlink_to(outside)
    (one / LETTER).unlink()
    (one / LETTER).mkdir()
    (one / LETTER / "inner").write_bytes(b"inner")
    (one / "bagit.txt").unlink()
    os.mkfifo(one / "bagit.txt")
    before = contents(outside)
    kept = Path(site.repair()[str(one)]["kept"])
    assert files_in(one) == BAG
    assert files_in(kept) == {"data/maps": str(outside), f"{LETTER}/inner": b"inner"}
    assert (kept / "bagit.txt").is_fifo()
    assert contents(outside) == before


def test_odd_names_and_other_unicode_forms(site, icat):
    names = ["caf\N{LATIN SMALL LETTER E WITH ACUTE}", "a\nb", " -x ", "x" * 255]
    tree = make_bag(payload(*names))
    one, other = site.add(tree=tree)
    (other / "data" / names[0]).rename(other / "data" / unicodedata.normalize("NFD", names[0]))
    shutil.rmtree(one / "data")
    (one / os.fsdecode(b"planted\xff")).write_bytes(b"planted")
    icat("audit", "maps", code=1)
    assert site.repair()[str(one)]["unread"] == [str(other)]
    assert files_in(one) == tree


def test_an_empty_payload_folder_comes_back(site):
    one, _ = site.add(tree=make_bag({"data/": b""}))
    for gone in (one / "data", one):
        shutil.rmtree(gone)
        site.repair()
        assert (one / "data").is_dir()


def test_a_repair_that_was_cut_off_before_its_event_is_recorded_by_the_next(site, icat, home):
    one, _ = site.add()
    (one / LETTER).unlink()

    def interrupt(*_):
        if (one / LETTER).exists():
            raise KeyboardInterrupt

    confirmed = repair.confirm(repair.make_plan(home, ["maps"], who="test"))
    with pytest.raises(KeyboardInterrupt):
        repair.carry_out(home, confirmed, who="test", progress=interrupt)
    assert "repaired" not in site.events()
    assert site.repair("--yes")[str(one)]["result"] == "repaired"
    site.repair()
    assert site.events().count("repaired") == 1
    assert files_in(one.parent / ".icat-repair") == {}


def test_more_differences_than_a_verdict_lists(site, monkeypatch):
    one, _ = site.add()
    monkeypatch.setattr(compare, "MAX_LISTED", 1)
    shutil.rmtree(one / "data")
    site.repair()
    assert files_in(one) == BAG


@pytest.mark.parametrize("has_links", [True, False])
def test_permissions_stay_and_a_hard_linked_twin_is_untouched(
    site, tmp_path, monkeypatch, has_links
):
    def no_link(*_, **__):
        raise OSError(errno.EPERM, "No links here")

    one, _ = site.add()
    (one / LETTER).write_bytes(b"rot")
    (one / LETTER).chmod(0o440)
    (tmp_path / "twin").hardlink_to(one / LETTER)
    shutil.rmtree(one / "data/maps")
    one.chmod(0o750)
    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    kept = Path(site.repair()[str(one)]["kept"])
    paths = (one / LETTER, one / COAST, one / "data/maps", kept)
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o440, 0o640, 0o750, 0o750]
    assert (tmp_path / "twin").read_bytes() == (kept / LETTER).read_bytes() == b"rot"


def test_a_dry_run_and_an_unanswered_question_change_nothing(site, home):
    one, other = site.add()
    (one / LETTER).unlink()
    before, catalog = contents(site.folder), contents(home.catalog)
    entry = site.repair("maps", "--dry-run", code=1)[str(one)]
    assert (entry["result"], sources(entry)) == ("planned", {LETTER: str(other)})
    assert contents(home.catalog) == catalog
    asked = command.icat(home.path, "repair", "maps")
    assert asked.code == 2
    assert asked.err.index("a copy was added") < asked.err.index(LETTER)
    assert contents(site.folder) == before
    assert command.icat(home.path, "repair", typed="y\n").code == 0


def test_without_the_setting_it_prints_a_plan_to_follow(site, icat, monkeypatch):
    one, other = site.add()
    site.allow(other.parent)
    (one / LETTER).write_bytes(b"rot")
    before = contents(site.folder)
    text = icat("repair", "maps", "--yes", code=1, text=True)
    assert f"{LETTER}, from {other}" in text
    assert "repair = true" in text
    site.allow(*site.stores, more=f'[archivematica]\nmounts = ["/aips = {one.parent}"]\n')
    monkeypatch.setattr(local.BACKEND, "repair_steps", lambda *given: [f"Use {given[2][0]}."])
    entry = site.repair(code=1)[str(one)]
    assert entry["result"] == "planned"
    assert entry["by_hand"] == ["ICAT never writes in Archivematica's stores.", f"Use {other}."]
    assert contents(site.folder) == before


def test_free_space_is_checked_first(site, monkeypatch):
    one, _ = site.add()
    (one / LETTER).unlink()
    usage = shutil.disk_usage(one)._replace(free=len(BAG[LETTER]) - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    site.refused(one, "Free some space")


def test_a_file_that_was_mended_by_hand_is_not_broken_again(site, icat):
    copies = [write_bag(store, "maps", BAG | {LETTER: b"rot"}) for store in site.stores[:2]]
    for copy in copies:
        icat("register", copy, "--id", "maps", "--as-found", "--reason", "as it came")
    (copies[0] / LETTER).write_bytes(BAG[LETTER])
    site.refused(copies[0], "would undo")


def test_progress_reaches_its_total_and_two_repairs_do_not_run_at_once(site, home):
    one, _ = site.add()
    shutil.rmtree(one)
    confirmed, told = repair.confirm(repair.make_plan(home, ["maps"], who="test")), []
    with home.files.lock(home.path / "repair.lock"), pytest.raises(InconclusiveError):
        repair.carry_out(home, confirmed, who="test")
    report = repair.carry_out(home, confirmed, who="test", progress=lambda *at: told.append(at))
    assert report.exit_code == 0
    assert told[-1][:2] == (2 * sum(map(len, BAG.values())),) * 2
