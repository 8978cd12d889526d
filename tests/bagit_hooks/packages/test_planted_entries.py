"""An attacker can append to the catalog and seal. That must never loosen a check, or be quiet."""

import hashlib
import shutil
import time

import pytest

from bagit_hooks.packages import keys, records
from bagit_hooks.packages.additions import additions
from bagit_hooks.packages.records import Event, Rehash
from icat_plugin.origin import Origin
from tests.bagit_hooks.helpers import append, bag_of, only, package_of, results, write_bags
from tests.support.bags import make_bag, write_bag

FORGED = make_bag({"data/x": b"forged"})


def file_entry(path, data, version=1, is_amend=False):
    value = len(data).to_bytes(8) + hashlib.sha256(data).digest()
    return keys.files_range("a", version)[0] + path, value, is_amend


def event_entry(event, number=None):
    return keys.event_key("a", number or time.time_ns() // 1000), records.encode(event), False


@pytest.mark.parametrize("before_the_seal", [False, True])
def test_an_entry_planted_for_a_planted_file_does_not_hide_it(icat, home, store, before_the_seal):
    bag = write_bag(store, "a")
    icat("register", bag, *["--no-seal"] * before_the_seal)
    (bag / "data/planted").write_bytes(b"new")
    append(home, file_entry(b"data/planted", b"new"))

    package = only(icat("audit", code=1))

    assert "somebody else has written there" in package["cause"]
    assert package["untracked"] == ([] if before_the_seal else ["data/planted"])


def test_an_intact_archive_does_not_keep_a_planted_entry_quiet(icat, home, store):
    icat("register", write_bag(store, "a", container="tar"))
    append(home, file_entry(b"data/planted", b"new"))
    assert "somebody else has written there" in only(icat("audit", code=1))["cause"]


def test_amending_a_files_entry_does_not_replace_its_digest(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("x")))
    (store / "a/data/x").write_bytes(b"forged")
    append(home, file_entry(b"data/x", b"forged", is_amend=True))
    assert only(icat("audit", code=1))["changed"] == ["data/x"]


@pytest.mark.parametrize("algorithm", ["sha256", "sha512"])
def test_amending_a_version_does_not_replace_its_archive_digest(icat, home, store, algorithm):
    icat("register", write_bag(store, "a", bag_of("x"), "zip"))
    digest = hashlib.new(algorithm, write_bag(store, "a", FORGED, "zip").read_bytes()).hexdigest()
    append(home, (keys.version_key("a", 1), records.encode(Rehash(algorithm, digest)), True))
    output = icat("audit", code=1)
    assert "data/x" in only(output)["changed"]
    assert output["additions"] == {"irregular": 1}


def test_an_event_cannot_bring_an_old_version_back(icat, home, store):
    bag = write_bag(store, "a", FORGED)
    icat("register", bag)
    write_bag(store, "a", bag_of("x"))
    icat("accept", "a", "--reason", "corrected")
    write_bag(store, "a", FORGED)
    append(home, event_entry(Event("accepted", version=1, place=str(bag))))

    output = icat("audit", code=1)

    assert "data/x" in only(output)["changed"]
    assert output["additions"] == {"accepted": 1, "irregular": 1}


def test_a_backdated_registration_does_not_come_first(icat, home, store):
    icat("register", write_bag(store, "a"))
    append(home, event_entry(Event("registered", version=1, place="/elsewhere"), number=1))
    output = icat("audit")
    assert (only(output)["place"], output["additions"]) == (str(store / "a"), {"irregular": 1})


def test_a_well_formed_withdrawal_is_counted_from_the_catalog_itself(icat, home, store):
    write_bags(store, "ab")
    icat("register", store)
    append(home, event_entry(Event("withdrawn", who="root", reason="routine")))
    shutil.rmtree(store / "a")
    shutil.rmtree(home.path / "audit")

    assert "Added to the catalog later: 1 withdrawal." in icat("audit", text=True)
    with Origin.open(home) as origin:
        assert [one.text for one in additions(origin)] == ["a: withdrawn by root: routine"]


def test_junk_blocks_neither_the_audit_nor_the_next_version(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("x")))
    registration = keys.event_key("a", package_of(home, "a").events[0].number)
    append(
        home,
        (registration, b"more", True),
        (keys.event_key("a", 5), b"[" * 5000, False),
        (keys.event_key("a", 6), b'{"format":1,"kind":"copy","place":"/\\ud800"}', False),
        (keys.event_key("a", 7), b'{"format":1,"kind":"copy","place":"/\\u0000"}', False),
        (keys.event_key("a", 2**64 - 1), records.encode(Event("withdrawn")), False),
        (keys.version_key("a", 1), b"\xff", True),
        (keys.version_key("a", 2), b"{}", False),
        file_entry(b"data/x", b"squatter", version=3),
    )
    assert icat("audit")["additions"] == {"irregular": 7}

    write_bag(store, "a", FORGED)
    icat("accept", "a", "--reason", "new edition")
    assert results(icat("audit")) == {"a": "ok"}
    assert icat("list", "a")["version"] == 4


def test_a_newer_format_is_never_passed_or_called_damage_and_hides_no_difference(icat, home, store):
    bag = write_bag(store, "a")
    icat("register", bag)
    append(home, (keys.event_key("a", 5), b'{"format":2}\n', False))

    assert "Upgrade" in only(icat("audit", code=3))["cause"]
    assert "Upgrade" in only(icat("withdraw", "a", "--reason", "r", code=1))["errors"][0]
    (bag / "bagit.txt").unlink()
    # The entry that cannot be read may be a version that was accepted.
    differing = only(icat("audit", code=3))
    assert (differing["result"], differing["missing"]) == ("unchecked", ["bagit.txt"])
    assert "Upgrade" in only(icat("register", bag, code=1))["errors"][0]


def test_a_package_that_a_later_release_registered_is_not_passed_over(icat, home, store):
    icat("register", write_bag(store, "b"))
    append(home, (keys.event_key("a", 5), b'{"format":2}\n', False))

    assert "Upgrade" in icat("audit", code=3)["warnings"][-1]
    assert "Upgrade" in icat("list", text=True)
    assert "Upgrade" in icat("list", "a", code=2)["hint"]
    assert (
        "Upgrade"
        in only(icat("register", write_bag(store, "a", bag_of("new")), code=1))["errors"][0]
    )


@pytest.mark.parametrize("attack", ["forgery", "rollback"])
def test_a_swapped_catalog_fails_the_token_kept_elsewhere(icat, home, store, tmp_path, attack):
    first, second = write_bags(store, "ab")
    icat("register", first)
    shutil.copytree(home.path, tmp_path / "backup")
    token = icat("register", second)["token"]
    assert icat("audit", "--expect", token)["catalog"] == "ok"
    shutil.rmtree(home.path)
    if attack == "rollback":
        (tmp_path / "backup").rename(home.path)
    else:
        icat("register", first)
        icat("register", write_bag(store, "b", FORGED))

    assert icat("verify")["result"] == "unwitnessed"
    assert icat("verify", "--expect", token, code=1)["result"] == "tampered"
    output = icat("audit", "--expect", token, code=1)
    assert (output["result"], output["catalog"], output["packages"]) == ("damaged", "tampered", [])


def test_an_entry_edited_on_disk_is_an_error_that_sealing_does_not_mend(icat, home, store):
    bag = write_bag(store, "a", make_bag({"data/x": b"honest"}))
    icat("register", bag)
    (bag / "data/x").write_bytes(b"forged")
    honest, forged = (hashlib.sha256(data).digest() for data in (b"honest", b"forged"))
    [segment] = [file for file in home.catalog.iterdir() if honest in file.read_bytes()]
    segment.write_bytes(segment.read_bytes().replace(honest, forged))

    assert icat("audit", code=1)["catalog"] == "tampered"
    icat("register", write_bag(store, "b"), code=1)
    icat("seal", code=1)
    assert icat("audit", code=1)["catalog"] == "tampered"
