"""Each way of aiming a repair, by someone who can append to the catalog and write in a store."""

import hashlib
import shutil
import time
from dataclasses import replace
from pathlib import Path

import pytest

from bagit_hooks.operations import repair
from bagit_hooks.operations.repair.safety import Safety
from bagit_hooks.operations.session import open_session
from bagit_hooks.packages import keys, records
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Copy
from bagit_hooks.packages.records import Event
from bagit_hooks.reading.orders import ReadFacts, Reading
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.jobs.adding import queue_job
from icat_plugin.jobs.kind import JobKind, Queue
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tests.bagit_hooks.helpers import append
from tests.bagit_hooks.operations.repair.conftest import BAG, contents, files_in
from tests.support.bags import make_bag, payload, random_bytes, write_bag
from tests.support.servers import run_jobs

LETTER = "data/letter.txt"
NEWER = make_bag(payload("letter.txt", "maps/coast.tif") | {"data/maps/hills.tif": b"forged"})


def forge_copy(home, place, *, seal=True, root=""):
    event = Event("copy", place=str(place), root=root or str(Path(place).parent))
    change = (keys.event_key("maps", time.time_ns() // 1000), records.encode(event), False)
    with Origin.open(home) as origin:
        origin.pad.write([change])
        if seal:
            origin.seal()


def forge_package(home, place, tree):
    """The package "forged", with any paths at all."""
    rows = [(p.encode(), len(d), hashlib.sha256(d).digest()) for p, d in sorted(tree.items())]
    reading = Reading(ReadFacts("listed", algorithms=("sha256",)), lambda: iter(rows))
    with open_session(home, "forger") as session:
        with session.writing():
            event = Event("registered", place=str(place), root=str(place.parent))
            session.record_version(session.holdings.load("forged"), event, reading)
        session.finish()


def planned(home):
    return repair.confirm(repair.make_plan(home, ["maps"], who="test"))


@pytest.mark.parametrize(
    "tail", ["../elsewhere", "in-vault/../../x", "./x", "a//b", ".icat-repair/drafts", "x/"]
)
def test_a_place_that_is_no_plain_path_in_the_store(site, home, tail):
    site.add()
    forge_copy(home, place := f"{site.stores[0]}/{tail}")
    site.refused(place, "not a plain path")


@pytest.mark.parametrize("root", ["", "vault"])
def test_a_place_outside_every_store_is_only_planned(site, home, root):
    site.add()
    forge_copy(home, place := site.folder / "vault-2", root=root)
    assert site.repair(code=1)[str(place)]["result"] == "planned"
    assert not place.exists()


@pytest.mark.parametrize("tail", ["", "in-vault", "in-vault/data", "in-vault/new", "maps/data/x"])
def test_a_place_that_overlaps_a_package(site, home, tail):
    site.add()
    forge_copy(home, place := site.stores[0] / tail)
    site.refused(place, "overlaps the copy of")


def test_a_volumes_label_does_not_hide_an_overlap(site, home):
    site.add()
    forge_package(home, Path(f"volume:T1:{site.stores[0]}/taped"), BAG)
    with Origin.open(home) as origin:
        safety, package = Safety(origin, Stores(home)), Holdings(origin).get("maps")
        for place in (
            f"volume:T2:{home.path}",
            f"volume:T2:{site.stores[0]}/in-vault",
            f"volume:T1:{site.stores[0]}/taped/data",
            f"{site.stores[0]}/taped",
        ):
            with pytest.raises(UsageError, match="overlaps"):
                safety.check(package, Copy(place), (), is_whole=False)
        elsewhere = Copy(f"volume:T2:{site.stores[0]}/taped")
        safety.check(package, elsewhere, (), is_whole=False)
        assert list(safety.doubts(package, elsewhere))


def test_a_second_package_at_a_real_ones_place(site, home, icat):
    [real] = site.add("directory")
    forge_package(home, real, BAG | {"data/more": BAG[LETTER]})
    site.refused(real, "overlaps the copy of maps", "forged", "--yes")
    icat("withdraw", "maps", "--reason", "forged too")
    assert site.refused(real, "not been reviewed", "forged", "--yes")["needs_review"]


@pytest.mark.parametrize("target", ["home", "home/catalog", "home/new", "etc", "etc/icat.toml"])
def test_a_place_that_overlaps_the_home_or_the_configuration(
    site, home, tmp_path, monkeypatch, target
):
    site.add()
    site.allow(*site.stores, more=f'[[stores]]\npath = "{tmp_path}"\nrepair = true\n')
    (tmp_path / "etc").mkdir()
    settings = Path(shutil.move(home.settings_file, tmp_path / "etc"))
    monkeypatch.setenv("ICAT_CONFIG", str(settings))
    forge_copy(home, tmp_path / target)
    site.refused(tmp_path / target, "home" if "home" in target else "configuration")
    assert list(settings.parent.iterdir()) == [settings]


def test_a_place_that_takes_in_another_store(site, home):
    site.add()
    inner = site.stores[0] / "shelf/inner"
    inner.mkdir(parents=True)
    site.allow(*site.stores, more=f'[[stores]]\npath = "{inner}"\n')
    forge_copy(home, inner.parent)
    site.refused(inner.parent, "whole store")


@pytest.mark.parametrize("path", ["../escaped", "data/../../escaped", "{folder}/escaped", ""])
def test_a_file_path_that_leads_out_of_the_copy(site, home, path):
    place = write_bag(site.stores[0], "bait", BAG)
    forge_package(home, place, BAG | {path.format(folder=site.folder): BAG[LETTER]})
    site.refused(place, "outside the copy", "forged", "--yes")


@pytest.mark.parametrize("tail", ["link", "link/new"])
def test_a_link_on_the_way_to_the_place(site, home, tail):
    site.add()
    write_bag(site.folder, "outside")
    (site.stores[0] / "link").symlink_to(site.folder / "outside")
    forge_copy(home, place := site.stores[0] / tail)
    site.refused(place, "symbolic link")


def test_a_link_in_place_of_the_repair_folder(site):
    one, _ = site.add()
    (one / LETTER).unlink()
    (one.parent / ".icat-repair").symlink_to(site.stores[2])
    site.refused(one, "symbolic link")


@pytest.mark.parametrize("swapped", ["", "data"])
def test_a_link_that_appears_while_the_bytes_are_copied(site, home, swapped):
    one, _ = site.add()
    (one / LETTER).write_bytes(b"rot")
    confirmed, outside = planned(home), site.folder / "outside"

    def swap(*_):
        if not outside.exists():
            (one / swapped).rename(outside)
            (one / swapped).symlink_to(outside)

    before = contents(one / swapped)
    assert repair.carry_out(home, confirmed, who="test", progress=swap).exit_code == 1
    assert contents(outside) == before


def test_an_event_that_is_not_sealed(site, home):
    site.add()
    forge_copy(home, place := site.stores[0] / "new", seal=False)
    for _ in range(2):
        site.refused(place, "not sealed", code=3)


def test_entries_planted_among_the_files(site, home):
    one, _ = site.add()
    value = records.SIZE.pack(len(BAG[LETTER])) + hashlib.sha256(BAG[LETTER]).digest()
    append(home, (keys.files_range("maps", 1)[0] + b"data/more", value, False))
    shutil.rmtree(one)
    site.refused(one, "planted")


def test_a_catalog_that_does_not_verify(site, home, icat, monkeypatch):
    one, _ = site.add()
    (one / LETTER).unlink()
    verify = Origin.verify
    with monkeypatch.context() as patch:
        patch.setattr(Origin, "verify", lambda self: replace(verify(self), result="inconclusive"))
        assert "could not be verified" in icat("repair", "maps", "--yes", code=3)["error"]
    (home.catalog / "head").write_bytes(b"rot")
    icat("repair", "maps", "--yes", code=1)
    assert not (one / LETTER).exists()


def test_a_planted_job(site, home):
    one, _ = site.add()
    (one / LETTER).unlink()
    digest = site.repair("maps", "--dry-run", code=1)[str(one)]["digest"]
    arguments = {"ids": ["maps"], "reviewed": [digest], "yes": True}
    job = queue_job(home, JobKind("repair", Queue.BULK, dict), arguments, asked_by="admin")
    run_jobs(home)
    assert Jobs(home).get(job.id).state == "failed"
    assert not (one / LETTER).exists()


@pytest.mark.parametrize("container", ["directory", "tar"])
@pytest.mark.parametrize("is_damaged_too", [False, True])
def test_a_forged_version_does_not_spread_unreviewed(site, icat, container, is_damaged_too):
    good, forged = site.add(container, container)
    write_bag(forged.parent, "maps", NEWER, container)
    icat("accept", "maps", "--at", forged, "--reason", "trust me")
    if is_damaged_too:
        write_bag(good.parent, "maps", BAG | {LETTER: b"rot"}, container)
    entry = site.refused(good, "not been reviewed")
    assert "trust me" in entry["additions"][-1]
    assert entry["digest"] in icat("repair", "maps", "--dry-run", code=1, text=True)
    site.refused(good, "not been reviewed", "maps", "--reviewed", "0" * 64)
    write_bag(good.parent, "maps", BAG | {"data/more": b"since the review"}, container)
    newer = site.refused(good, "not been reviewed", "maps", "--reviewed", entry["digest"])
    assert site.repair("maps", "--reviewed", newer["digest"])[str(good)]["result"] == "repaired"
    icat("audit")


def test_a_copy_forged_at_a_bag_that_was_never_registered(site, home):
    site.add()
    forge_copy(home, stranger := write_bag(site.stores[0], "new", make_bag(payload("other"))))
    assert "nothing in common" in site.refused(stranger, "not been reviewed")["doubts"][0]


def test_a_store_that_looks_unmounted(site):
    one, _ = site.add()
    shutil.rmtree(one.parent)
    site.refused(one, "could not be checked", code=3)
    one.parent.mkdir()
    site.refused(one, "could not be checked", code=3)
    (one.parent / ".icat-repair").mkdir()
    site.repair()
    assert files_in(one) == BAG


def test_a_mount_point_within_a_store_that_looks_unmounted(site):
    one, _ = site.add(name="disk-2/shelf/maps")
    shutil.rmtree(one.parent)
    site.refused(one, "mount point")


@pytest.mark.parametrize("change", ["unmounted", "forbidden", "accepted", "overlapped"])
def test_a_change_between_the_plan_and_the_write(site, home, icat, change):
    one, other = site.add()
    shutil.rmtree(one)
    confirmed = planned(home)
    if change == "unmounted":
        shutil.rmtree(one.parent / "in-vault")
    elif change == "forbidden":
        site.allow()
    elif change == "accepted":
        write_bag(other.parent, "maps", make_bag(payload("letter.txt")))
        icat("accept", "maps", "--at", other, "--reason", "meant")
    else:
        forge_package(home, one, BAG)
    before = contents(site.folder)
    report = repair.carry_out(home, confirmed, who="test")
    assert (report.exit_code, contents(site.folder)) == (1, before)


@pytest.mark.parametrize("container", ["directory", "tar"])
@pytest.mark.parametrize("was_gone", [False, True])
def test_a_copy_that_is_exchanged_after_the_plan_was_confirmed(site, home, container, was_gone):
    one, _ = site.add(container, container)
    write_bag(one.parent, "maps", BAG | {LETTER: b"rot"}, container)
    if was_gone:
        one.rename(site.folder / "away")
    confirmed = planned(home)
    write_bag(one.parent, "maps", NEWER, container)
    before = contents(site.folder)
    report = repair.carry_out(home, confirmed, who="test")
    assert (report.exit_code, contents(site.folder)) == (1, before)


def test_a_volume_is_written_only_while_it_is_the_one_mounted(site, home, icat):
    site.add("directory")
    drive, shelf = site.folder / "drive", site.folder / "shelf"
    site.allow(more=f'[[stores]]\npath = "{drive}"\noffline = true\nrepair = true\n')
    copy = write_bag(drive, "maps", BAG)
    icat("register", drive, "--volume", "T1")
    (copy / LETTER).unlink()
    icat("audit", "--volume", "T1", code=1)
    confirmed = planned(home)
    drive.rename(shelf)
    write_bag(drive, "another")
    before = contents(site.folder)
    report = repair.carry_out(home, confirmed, who="test")
    assert (report.exit_code, contents(site.folder)) == (1, before)
    shutil.rmtree(drive)
    shelf.rename(drive)
    site.repair()
    assert files_in(copy) == BAG


@pytest.mark.parametrize("containers", [("directory",) * 2, ("directory", "tar"), ("tar",) * 2])
@pytest.mark.parametrize("moment", ["before", "during"])
def test_a_source_that_changes_meanwhile(site, home, containers, moment):
    tree = make_bag({"data/film": random_bytes(5 << 20)})
    one, source = site.add(*containers, tree=tree)
    (one / "data/film" if one.is_dir() else one).unlink()
    confirmed, before = planned(home), contents(one.parent)

    def rot(done=1, *_):
        if done:
            with (source / "data/film" if source.is_dir() else source).open("r+b") as file:
                file.seek(4 << 20)
                file.write(b"rot")

    if moment == "before":
        rot()
    report = repair.carry_out(home, confirmed, who="test", progress=rot)
    [error] = [error for copy in report.copies for error in copy.errors]
    assert "no longer gives the recorded bytes" in error
    assert (report.exit_code, contents(one.parent)) == (1, before)
    assert "repaired" not in site.events()
