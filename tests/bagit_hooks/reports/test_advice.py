"""What a report says to do about a fault."""

from tests.bagit_hooks.reports.reading import found
from tests.support.bags import make_bag, rot_container, write_bag


def test_a_changed_archive_is_a_fault(office):
    rot_container(office.add("a", container="zip"))
    office.run("audit", code=1)
    [row] = office.rows("copy")
    assert row["result"] == "damaged"
    assert "files in it still match" in office.text()


def test_a_rotten_copy_is_not_offered_for_a_mended_one(office):
    rotten = make_bag() | {"data/letter.txt": b"Rot."}
    for room in ("one", "two"):
        bag = write_bag(office.store / room, "a", rotten)
        office.run("register", bag, "--as-found", "--reason", "It came so")
    write_bag(office.store / "one", "a")
    office.run("audit", code=1)

    text, advice = office.text(), "Do not restore this copy"
    assert "now matches the bag's own manifest" in text
    assert advice in text
    assert "was intact on" not in text
    assert "Unchanged, as found" in text
    assert any(advice in row["detail"] for row in office.rows("check"))
    assert advice in " ".join(found(office.premis(), "//p:eventOutcomeDetailNote"))

    write_bag(office.store / "one", "a", rotten)
    office.run("audit")
    assert "intact again" not in office.text()
