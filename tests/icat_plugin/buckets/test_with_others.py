"""A bucket beside peers, and in the site's standing."""

from dataclasses import replace

import pytest

from icat_plugin.base.errors import ContradictedError, InconclusiveError
from icat_plugin.base.times import DAY
from icat_plugin.bucket_enrolment import add_bucket, extend_locks
from icat_plugin.buckets.known import load_state
from icat_plugin.buckets.settings import Location, buckets_file
from icat_plugin.concerns import kept_concerns
from icat_plugin.peers.identity.site import replace_key
from icat_plugin.recovery.from_bucket import BucketChoice
from icat_plugin.treappad.format.records import KeyNote, PeersNote, SiteNote
from tasks.alerts.look import Look
from tasks.alerts.topics import buckets
from tests.support.buckets import ADDRESS, LOCK, LoneSite, MemoryBucket, be_away, refusal
from tests.torture.sites import Sites


def with_peers(count):
    sites = Sites({f"peer{number}": "verifier" for number in range(count)})
    sites.store = MemoryBucket(lambda: sites.now)
    sites.environment = replace(sites.environment, open_bucket=lambda address: sites.store)
    sites.seal(b"a")
    location = Location(ADDRESS)
    add_bucket(sites.origin, location, "preserver", list, environment=sites.environment)
    return sites


@pytest.mark.parametrize(("peers", "result"), [(1, "inconclusive"), (3, "inconclusive"), (4, "ok")])
def test_a_bucket_may_be_away_only_if_the_peers_can_bear_a_liar(peers, result):
    sites = with_peers(peers)
    sites.store.disturb = be_away
    assert sites.seal(b"b").inconclusive == (result != "ok")
    assert sites.verify().result == result


def test_a_bucket_has_a_veto_and_no_vote():
    sites = with_peers(4)
    backup = sites.origin.files.copy()
    with sites.without("peer0", "peer1"):
        sealing = sites.seal(b"b")
        assert sealing.inconclusive
        assert sites.verify().result == "inconclusive"
    sites.origin.files.restore(sites.origin.catalog, backup)
    with pytest.raises(ContradictedError, match=ADDRESS):
        sites.verify()
    assert sites.recover().token == sealing.token
    assert not sites.seal().inconclusive
    with sites.open() as origin:
        notes = [note for record in origin.history.noted_records() for note in record.notes]
    assert {type(note) for note in notes} == {SiteNote, KeyNote, PeersNote}


def test_a_bucket_is_a_source_for_the_peers_history_or_can_stand_alone():
    sites = with_peers(1)
    token = sites.seal(b"b").token
    sites.lose_catalog()
    assert sites.recover().token == token
    sites.lose_catalog()
    with sites.without("peer0"):
        with pytest.raises(InconclusiveError, match="--bucket"):
            sites.recover()
        assert sites.recover(choice=BucketChoice(Location(ADDRESS))).token == token


def test_only_replacing_gives_up_what_a_bucket_holds():
    site = LoneSite("verifier")
    older = site.backup()
    site.seal(b"a")
    site.put_back(older)
    with pytest.raises(ContradictedError, match="--replace"):
        site.add("verifier")
    site.add("verifier", is_replacing=True)
    assert "for snapshot 1" in site.approved[0]
    assert site.verify(deep=True).result == "ok"
    replace_key(site.home)
    with pytest.raises(ContradictedError, match="enrolled with the key"):
        site.add("verifier")


def codes(site):
    with Look(site.home) as look:
        found = {one.code for one in buckets.concerns(buckets.gather(look), site.now)}
    return found - {"configuration_in_home"}


def test_each_failure_is_a_concern_until_evidence_ends_it():
    site = LoneSite()
    assert codes(site) == set()
    site.store.disturb = be_away
    site.seal(b"a")
    assert codes(site) == {"bucket_failing"}
    site.store.disturb = lambda request: None
    site.verify()
    assert codes(site) == {"bucket_behind"}
    site.store.lock_seconds = DAY
    assert "locked it only until" in site.seal().warnings[0]
    site.store.lock_seconds = LOCK
    site.seal()
    assert codes(site) == set()
    site.now += 80 * DAY
    assert codes(site) == {"bucket_failing", "bucket_lock_ending"}
    site.seal()
    assert load_state(site.home, site.bucket).held_until == site.now + LOCK
    assert codes(site) == {"bucket_lock_ending"}
    extend_locks(site.home, site.bucket, environment=site.environment)
    assert codes(site) == set()
    site.now += 30 * DAY
    site.store.vandalise()
    site.verify(deep=True)
    assert codes(site) == {"bucket_meddled"}
    site.add(is_replacing=True)
    assert codes(site) == set()
    site.store.objects = {v: o for v, o in site.store.objects.items() if v.name[0] != "s"}
    site.verify(deep=True)
    assert codes(site) == {"bucket_incomplete"}
    site.home.files.restore(buckets_file(site.home))
    assert codes(site) == {"bucket_gone"}


def test_a_listing_does_not_end_the_concern_about_snapshots_that_cannot_be_read():
    def refuse_reads(request):
        if request == "get":
            raise refusal()

    site = LoneSite()
    site.seal(b"a")
    site.store.disturb = refuse_reads
    assert site.verify(deep=True).result == "inconclusive"
    assert "may be unable to restore" in site.verify().warnings[0]
    assert codes(site) == {"bucket_incomplete"}
    site.store.disturb = lambda request: None
    site.seal()
    assert codes(site) == set()


def test_a_replacement_that_fails_gives_up_nothing():
    def refuse_once_approved(request):
        if request == "put" and site.approved:
            raise refusal()

    site = LoneSite("verifier")
    older = site.backup()
    site.seal(b"a")
    site.put_back(older)
    with pytest.raises(ContradictedError):
        site.verify()
    before = kept_concerns(site.home), load_state(site.home, site.bucket)
    site.store.disturb = refuse_once_approved
    with pytest.raises(InconclusiveError, match="not enrolled"):
        site.add("verifier", is_replacing=True)
    assert (kept_concerns(site.home), load_state(site.home, site.bucket)) == before
