import pytest

from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from bagit_hooks.stores import wire
from icat_plugin.base.errors import InconclusiveError, UsageError

FACTS = ReadFacts("listed", algorithms=("sha256",), irregular={"data/\udcff": "It is a link."})


def chunks_of(rows):
    return list(wire.to_chunks(Reading(FACTS, lambda: iter(rows))))


def test_a_long_list_travels_in_bounded_chunks():
    rows = [(b"data/%09d" % number, number, bytes(32)) for number in range(50_000)]
    chunks = chunks_of(rows)
    assert len(chunks) > 1
    assert max(map(len, chunks)) <= wire.CHUNK_BYTES
    with wire.from_chunks(chunks) as reading:
        assert (reading.facts, list(reading.files())) == (FACTS, rows)


def test_a_reading_cut_anywhere_is_not_taken_for_a_shorter_list():
    [whole] = chunks_of([(b"a", 1, bytes(32)), (b"b", 2, bytes(32))])
    for length in range(len(whole)):
        with pytest.raises(InconclusiveError):
            wire.from_chunks([whole[:length]])


def test_rows_that_arrive_twice_are_refused():
    with pytest.raises(InconclusiveError, match="out of order"):
        wire.from_chunks(chunks_of([(b"a", 1, bytes(32))] * 2))


def test_an_order_survives_the_trip_and_a_newer_one_is_refused():
    order = ReadOrder("/store/\udce9", ("sha256", "md5"), archive={"sha256": "00"})
    assert wire.decode_order(wire.encode_order(order)) == order
    with pytest.raises(UsageError, match="Upgrade"):
        wire.decode_order(b"[2, {}]")


def test_a_newer_reading_is_refused_as_such_whatever_follows_its_head():
    head = b"[2, {}]"
    with pytest.raises(UsageError, match="Upgrade"):
        wire.from_chunks([len(head).to_bytes(4) + head + b"laid out another way"])
