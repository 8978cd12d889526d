"""A package that was recorded as found, and then put right in one of its copies."""

import pytest

from bagit_hooks.operations.audit import AuditRequest, audit
from tasks.alerts.audit_messages import describe_faults
from tests.bagit_hooks.helpers import bag_of, by_place, only
from tests.support.bags import make_bag, write_bag

SOUND = bag_of("x", "y")
ROTTEN = SOUND | {"data/x": b"This is X.\n"}
MATCHES = "data/x now matches the bag's own manifest"


@pytest.fixture
def as_found(icat, store):
    def register(tree=ROTTEN, container="directory"):
        places = [write_bag(store / room, "a", tree, container) for room in ("one", "two")]
        for place in places:
            icat("register", place, "--as-found", "--reason", "It came so")
        return places

    return register


@pytest.mark.parametrize("container", ["directory", "tar.gz"])
def test_the_rotten_copy_is_never_offered_for_the_mended_one(icat, store, as_found, container):
    mended, rotten = as_found(container=container)
    write_bag(store / "one", "a", SOUND, container)

    text, found = icat("audit", code=1, text=True), by_place(icat("audit", code=1))
    assert MATCHES in text
    assert "Do not restore this copy" in text
    assert "intact" not in text
    naming_it = [line for line in text.splitlines() if str(rotten) in line]
    assert naming_it == [f"as found   a  ({rotten})"]
    assert (found[mended]["result"], found[mended]["mended"]) == ("damaged", ["data/x"])
    assert (found[rotten]["result"], found[rotten]["caution"]) == ("ok", "")

    assert "mended to match" in only(icat("accept", "a", "--reason", "Mended", code=1))["errors"][0]
    icat("accept", "a", "--at", mended, "--reason", "Mended")
    assert f"An intact copy is at {mended}" in icat("audit", code=1, text=True)


def test_the_alert_does_not_ask_for_the_mending_to_be_undone(home, store, as_found):
    as_found()
    write_bag(store / "one", "a", SOUND)
    [alert] = describe_faults(audit(home, AuditRequest(), who="t").faults).values()
    assert MATCHES in alert
    assert "Restore it" not in alert


@pytest.mark.parametrize(
    ("recorded", "now", "mended", "advice"),
    [
        ({p: d for p, d in SOUND.items() if p != "data/x"}, SOUND, ["data/x"], "Do not restore"),
        (SOUND | {"data/stray": b""}, SOUND, ["data/stray"], "Do not restore"),
        (ROTTEN, SOUND | {"data/y": b"This is Y.\n"}, ["data/x"], "restore only the others"),
        (ROTTEN, SOUND | {"data/x": b"More rot.\n"}, [], "not a valid bag either"),
        (ROTTEN, make_bag({"data/x": b"Forged", "data/y": b""}), [], "not a valid bag either"),
    ],
    ids=["lost file back", "stray removed", "another rots", "more rot", "manifest rewritten"],
)
def test_only_the_recorded_manifest_shows_mending(
    icat, store, as_found, recorded, now, mended, advice
):
    changed, _ = as_found(recorded)
    write_bag(store / "one", "a", now)

    found = by_place(icat("audit", code=1))[changed]
    assert (found["result"], found["mended"]) == ("damaged", mended)
    assert advice in found["caution"]
    assert "An intact copy" not in icat("audit", code=1, text=True)


def test_a_sound_copy_is_defended_after_rot_was_accepted_in_another(icat, store):
    sound, rotten = (write_bag(store / room, "a", SOUND) for room in ("one", "two"))
    icat("register", sound, rotten)
    write_bag(store / "two", "a", ROTTEN)
    icat("accept", "a", "--at", rotten, "--as-found", "--reason", "By mistake")
    assert by_place(icat("audit", code=1))[sound]["mended"] == ["data/x"]


def test_every_refusal_says_that_the_file_is_mended(icat, store, as_found):
    mended, _ = as_found()
    write_bag(store / "one", "a", SOUND)
    assert MATCHES in icat("register", mended, code=1, text=True)
    assert MATCHES in icat("rehash", "--algorithm", "sha512", code=1, text=True)
    assert MATCHES in icat("move", mended, mended.rename(store / "b"), code=1, text=True)


def test_an_unchanged_invalid_bag_is_not_called_intact(icat, as_found):
    as_found()
    text = icat("audit", text=True)
    assert "2 unchanged as found" in text
    assert "intact" not in text
