"""What an audit says about each kind of change to a store."""

import os
import shutil
import unicodedata

import pytest

from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.packages import compare
from bagit_hooks.reading.orders import ReadFacts, Reading
from bagit_hooks.stores.reading import local_reader
from icat_plugin.base.errors import InconclusiveError
from tests.bagit_hooks.helpers import bag_of, only, results, write_bags
from tests.support.bags import make_bag, payload, random_bytes, tar_bytes, under, write_bag

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "data/café") for form in ("NFC", "NFD"))


def differences(package):
    return {kind: package[kind] for kind in ("changed", "missing", "untracked") if package[kind]}


def test_each_kind_of_damage_is_reported_as_what_it_is_in_one_run(icat, store):
    deleted, planted, edited, gone, _ = write_bags(store, "abcde")
    icat("register", store)
    (deleted / "data/a.txt").unlink()
    (planted / "planted.txt").write_text("new")
    (edited / "bag-info.txt").write_text("Source-Organization: somebody else\n")
    shutil.rmtree(gone)

    output = icat("audit", code=1)

    assert output["result"] == "damaged"
    assert [(one["result"], differences(one)) for one in output["packages"]] == [
        ("damaged", {"missing": ["data/a.txt"]}),
        ("damaged", {"untracked": ["planted.txt"]}),
        ("damaged", {"changed": ["bag-info.txt"]}),
        ("missing", {}),
        ("ok", {}),
    ]


@pytest.mark.parametrize("container", ["directory", "7z", "tar.gz"])
def test_a_file_rewritten_with_its_manifests_is_named(icat, store, container):
    icat("register", write_bag(store, "a", make_bag({"data/will": b"Ann"}), container))
    write_bag(store, "a", make_bag({"data/will": b"Bob"}), container)
    assert differences(only(icat("audit", code=1))) == {
        "changed": ["data/will", "manifest-sha256.txt", "tagmanifest-sha256.txt"]
    }


def test_a_rename_is_reported_as_one_too(icat, store):
    bag = write_bag(store, "a", make_bag(payload("x") | {"data/e1": b"", "data/e2": b""}))
    icat("register", bag)
    for old, new in (("x", "X"), ("e1", "e3"), ("e2", "e4")):
        (bag / "data" / old).rename(bag / "data" / new)

    package = only(icat("audit", code=1))

    assert package["renamed"] == [{"from": "data/x", "to": "data/X"}]
    assert package["missing"] == ["data/e1", "data/e2", "data/x"]
    assert package["untracked"] == ["data/X", "data/e3", "data/e4"]


def test_a_store_whose_names_were_normalised_audits_clean(icat, store):
    name, respelled = COMPOSED[5:], DECOMPOSED[5:]
    write_bag(store / name, name, make_bag({COMPOSED: b"1", "data/cafz": b"2"}))
    icat("register", store)
    bag = (store / name).rename(store / respelled) / name
    bag = bag.rename(bag.with_name(respelled))
    (bag / COMPOSED).rename(bag / DECOMPOSED)

    output = icat("audit")

    assert (output["totals"], output["unregistered"]) == ({"ok": 1}, [])
    assert only(icat("register", store))["result"] == "unchanged"
    icat("rehash", "--algorithm", "blake2b")
    icat("audit")
    (bag / DECOMPOSED).write_text("3")
    assert differences(only(icat("audit", code=1))) == {"changed": [DECOMPOSED]}


def test_two_files_that_differ_only_in_form_stay_two(icat, store):
    bag = write_bag(store, "a", make_bag({COMPOSED: b"same", DECOMPOSED: b"same"}))
    icat("register", bag)
    (bag / COMPOSED).unlink()
    assert differences(only(icat("audit", code=1))) == {"missing": [COMPOSED]}


def test_a_twin_planted_in_another_form_is_untracked(icat, store):
    bag = write_bag(store, "a", make_bag({COMPOSED: b"same"}))
    icat("register", bag)
    shutil.copy(bag / COMPOSED, bag / DECOMPOSED)
    assert differences(only(icat("audit", code=1))) == {"untracked": [DECOMPOSED]}


def test_links_and_pipes_are_damage_even_when_they_lead_to_the_right_bytes(icat, store):
    bag = write_bag(store, "a", bag_of("x"))
    icat("register", bag)
    (bag / "data/x").symlink_to((bag / "data/x").rename(store / "x"))
    os.mkfifo(bag / "data/pipe")
    package = only(icat("audit", code=1))
    assert differences(package) == {"changed": ["data/x"], "untracked": ["data/pipe"]}


def test_counts_stay_exact_when_the_lists_are_cut(icat, store, monkeypatch):
    monkeypatch.setattr(compare, "MAX_LISTED", 2)
    bag = write_bag(store, "a", bag_of(*"abcde"))
    icat("register", bag)
    shutil.rmtree(bag / "data")
    package = only(icat("audit", code=1))
    assert (package["counts"], len(package["missing"])) == ({"missing": 5}, 2)


def test_an_intact_archive_is_unpacked_only_on_request(icat, home, store):
    icat("register", write_bag(store, "a", container="tar.bz2"))
    read_locally, outcomes = local_reader(home), []

    def read(order, on_bytes):
        reading = read_locally(order, on_bytes)
        outcomes.append(reading.facts.outcome)
        return reading

    for deep in (False, True):
        assert audit(home, AuditRequest(deep=deep), who="t", read=read).result == "ok"
    assert outcomes == ["whole", "listed"]


@pytest.mark.parametrize("kept", [0, 20_000])
def test_an_archive_cut_short_is_damaged(icat, store, kept):
    archive = write_bag(store, "a", make_bag({"data/x": random_bytes(50_000)}), "tar.gz")
    icat("register", archive)
    os.truncate(archive, kept)
    package = only(icat("audit", code=1))
    assert (package["result"], bool(package["cause"])) == ("damaged", True)


@pytest.mark.parametrize("leave_mount_point", [False, True])
def test_an_unmounted_store_could_not_be_checked(icat, store, leave_mount_point):
    write_bags(store, "ab")
    icat("register", store)
    store.rename(store.with_name("away"))
    if leave_mount_point:
        store.mkdir()

    output = icat("audit", "a", code=3)

    assert (output["result"], results(output)) == ("inconclusive", {"a": "unchecked"})
    assert str(store) in only(output)["cause"]


def test_the_only_package_of_a_store_can_be_missing(icat, store):
    icat("register", write_bag(store, "a"))
    shutil.rmtree(store / "a")
    assert results(icat("audit", code=1)) == {"a": "missing"}


def test_damage_outranks_could_not_check(icat, store, tmp_path):
    icat("register", write_bag(store, "a"), write_bag(tmp_path / "tape", "b", bag_of("b")))
    (store / "a/bagit.txt").unlink()
    shutil.rmtree(tmp_path / "tape")
    assert results(icat("audit", code=1)) == {"a": "damaged", "b": "unchecked"}


def test_what_cannot_be_read_is_neither_intact_nor_missing(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("closed/x", "open")))
    read_locally = local_reader(home)

    def read(order, on_bytes):
        rows = [row for row in read_locally(order, on_bytes).files() if b"closed" not in row[0]]
        facts = ReadFacts("listed", algorithms=("sha256",), unreadable={"data/closed": "Denied."})
        return Reading(facts, lambda: iter(rows))

    [fault] = audit(home, AuditRequest(), who="t", read=read).faults
    verdict = fault.verdict
    assert (verdict.result, verdict.cause, verdict.counts) == (
        "unchecked",
        "Denied.",
        {"unreadable": 1},
    )


def test_a_reader_that_skips_work_or_fails_cannot_pass_a_package(icat, home, store):
    icat("register", write_bag(store, "a", make_bag(algorithms=("md5",))))
    read_locally = local_reader(home)

    def no_md5(order, on_bytes):
        return read_locally(type(order)(order.place), on_bytes)

    def no_files(order, on_bytes):
        return Reading(ReadFacts("whole"))

    def no_worker(order, on_bytes):
        raise InconclusiveError("No worker answered.")

    for read in (no_md5, no_files, no_worker):
        assert audit(home, AuditRequest(), who="t", read=read).totals == {"unchecked": 1}


def test_a_reader_cannot_pass_an_archive_on_another_digest(icat, home, store):
    icat("register", write_bag(store, "a", container="tar"))
    other = Reading(ReadFacts("whole", archive={"sha256": "0" * 64}))
    assert audit(home, AuditRequest(), who="t", read=lambda *_: other).totals == {"unchecked": 1}


def test_unregistered_bags_are_listed_but_not_registered(icat, store, tmp_path, configure):
    write_bags(store, "ab")
    icat("register", store)
    icat("withdraw", "b", "--reason", "deaccessioned")
    configure(f'[[stores]]\npath = "{tmp_path / "annex"}"')
    strangers = [write_bag(tmp_path / "annex", "c"), write_bag(store, "d", container="zip")]

    output = icat("audit")

    assert output["unregistered"] == list(map(str, strangers))
    assert list(results(output)) == ["a"]


def test_awkward_names_stay_text(icat, store):
    bag = write_bag(store, os.fsdecode(b"caf\xe9\x1b[2J"))
    icat("register", store)
    (bag / os.fsdecode(b"data/\xff\n")).write_text("planted")

    assert only(icat("audit", code=1))["untracked"] == ["data/\udcff\n"]
    assert "data/\\xff\\n" in icat("audit", code=1, text=True)
    for command in ("status", "list"):
        assert "caf\\xe9\\x1b[2J" in icat(command, text=True)


def test_a_changed_archive_that_cannot_be_unpacked_is_damaged(icat, store):
    archive = write_bag(store, "a", container="zip")
    icat("register", archive)
    rotted = bytearray(archive.read_bytes())
    rotted[rotted.index(b"PK\x01\x02") + 10] ^= 0x40  # Now an unknown compression method.
    archive.write_bytes(rotted)

    assert "not the archive that was recorded" in only(icat("audit", code=1))["cause"]


def test_a_file_planted_beside_the_bag_in_an_archive_is_named(icat, store):
    archive = write_bag(store, "a", container="tar")
    icat("register", archive)
    archive.write_bytes(tar_bytes(under("a", make_bag()) | {"run-me.sh": b"planted"}))

    assert "run-me.sh" in " ".join(only(icat("audit", code=1))["warnings"])


def test_a_fault_of_the_container_that_was_recorded_as_found_is_no_damage(icat, store):
    twins = under("a", make_bag()) | under("b", make_bag())
    (store / "a.tar").write_bytes(tar_bytes(twins))
    icat("register", store, "--as-found", "--reason", "Packed so in 2009")
    assert results(icat("audit", "--deep")) == {"a": "ok"}
    assert results(icat("rehash", "--algorithm", "sha512")) == {"a": "rehashed"}

    (store / "a.tar").write_bytes(tar_bytes(twins | {"b/data/letter.txt": b"forged"}))
    assert results(icat("audit", code=1)) == {"a": "damaged"}


def test_a_link_to_a_bag_on_unmounted_storage_is_not_a_deletion(icat, store, tmp_path):
    linked, _ = write_bags(tmp_path / "disk", "ab")
    (store / "a").symlink_to(linked)
    write_bag(store, "c")
    icat("register", store)
    shutil.rmtree(linked)
    assert results(icat("audit", "a", code=1)) == {"a": "missing"}

    shutil.rmtree(tmp_path / "disk/b")
    assert results(icat("audit", "a", code=3)) == {"a": "unchecked"}
