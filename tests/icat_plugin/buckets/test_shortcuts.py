"""Each test is an attack that would pass if ICAT took one tempting shortcut."""

import zlib

import pytest

from icat_plugin.base.errors import ContradictedError, InconclusiveError, TamperedError
from icat_plugin.base.times import DAY, MINUTE
from icat_plugin.buckets import known, layout, store
from icat_plugin.buckets.settings import Location
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import replace_key
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.recovery.from_bucket import BucketChoice
from icat_plugin.treappad.format.records import KeyNote, LossNote
from tests.support.buckets import ADDRESS, LOCK, LoneSite, be_away, open_pad
from tests.support.pads import append_forgery


@pytest.fixture
def site():
    """Three snapshots. `before` is the home as it was with two."""
    site = LoneSite()
    site.seal(b"a")
    site.seal(b"b")
    site.before = site.backup()
    site.token = site.seal(b"c").token
    site.restart()
    return site


def assert_vetoed(site, token):
    for command in (site.verify, site.seal):
        with pytest.raises(ContradictedError, match=str(token)):
            command()


def on_new_machine(site, **options):
    site.home = site.new_home()
    return site.recover(choice=BucketChoice(Location(ADDRESS), site.signer.card, **options))


def test_a_fork_is_not_hidden_by_many_newer_tokens(site):
    site.put_back(site.before)
    for number in range(20):
        site.seal_unchecked(b"padding %d" % number)
        site.steal()
    assert_vetoed(site, site.token)


def test_a_delete_marker_hides_no_token(site):
    site.store.vandalise()
    assert "delete marker" in site.verify().warnings[0]
    site.put_back(site.before)
    assert_vetoed(site, site.token)
    assert site.recover().token == site.token


def test_nothing_in_the_home_says_where_to_start(site):
    site.put_back(site.before)
    site.seal_unchecked(b"x")
    site.seal_unchecked(b"y")
    site.steal()
    planted = known.BucketState(ADDRESS, site.bucket.series, site.now, 4, site.now + LOCK, 4)
    known.change_state(site.home, site.bucket, lambda _: planted)
    assert_vetoed(site, site.token)


def test_a_new_catalog_is_held_against_the_same_tokens(site):
    other = LoneSite(role=None, seed=1)
    Origin.create(other.home, environment=other.environment).close()
    site.put_back(other.home)
    with pytest.raises(ContradictedError):
        site.verify()


def test_the_key_comes_from_neither_the_home_nor_the_history(site):
    site.put_back(site.before)
    replace_key(site.home)
    thief = Signer.load(site.home)
    with open_pad(site.home) as pad:
        pad.seal(site.now, [KeyNote(thief.card.public_key)])
    site.steal(signer=thief)
    assert_vetoed(site, site.token)


def test_no_other_key_is_signed_with(site):
    replace_key(site.home)
    names = site.store.names("")
    sealing = site.seal(b"d")
    assert sealing.inconclusive
    assert "the home has another" in sealing.warnings[0]
    assert site.store.names("") == names


def test_a_name_that_was_put_first_with_a_weak_lock_is_put_again(site):
    token = site.seal_unchecked(b"d")
    site.steal(lock_seconds=MINUTE)
    assert site.seal().buckets[0].until == site.now + LOCK
    site.now += DAY
    site.store.sweep()
    site.put_back(site.before)
    with pytest.raises(ContradictedError):
        site.verify()
    assert site.recover().token == token


def test_the_oldest_version_does_not_win(site):
    site.store.disturb = be_away
    token = site.seal(b"d").token
    site.store.disturb = lambda request: None
    site.store.plant(layout.snapshot_name(token), b"put first")
    site.seal()
    site.store.plant(layout.snapshot_name(token), b"put last")
    assert on_new_machine(site).token == token


def test_a_lock_that_is_reported_and_not_enforced_is_turned_down():
    site = LoneSite(role=None)
    site.store.is_enforced = False
    with pytest.raises(Exception, match="no lock that works"):
        site.add()


def test_a_forged_snapshot_that_the_bucket_holds_is_still_replayed(site):
    with open_pad(site.home) as pad:
        append_forgery(pad, [(b"a", b"forged", False)])
    site.steal()
    for command in (site.verify, site.seal):
        with pytest.raises(TamperedError):
            command()
    assert site.recover(accept_loss=True).loss == (4, 4)
    assert site.entries() == {b"a": b"A", b"b": b"B", b"c": b"C"}
    assert site.verify(deep=True).result == "ok"
    assert set(on_new_machine_with_loss(site)) == {b"a", b"b", b"c"}


def on_new_machine_with_loss(site):
    site.home = site.new_home()
    site.recover(accept_loss=True, choice=BucketChoice(Location(ADDRESS), site.signer.card))
    return site.entries()


def test_a_loss_record_is_a_rollback(site):
    with open_pad(site.home) as pad:
        pad.seal(site.now, [LossNote(1)])
    site.steal()
    with pytest.raises(ContradictedError, match="declares some snapshots lost"):
        site.verify()


def test_a_token_does_not_show_that_its_snapshot_is_there(site):
    site.seal_unchecked(b"d")
    site.steal(snapshots=False)
    token = site.seal(b"e").token
    assert on_new_machine(site).token == token


def test_a_deep_verify_finds_a_withheld_snapshot_that_the_home_vouches_for(site):
    token = site.seal_unchecked(b"d")
    site.steal(snapshots=False)
    planted = known.BucketState(ADDRESS, site.bucket.series, restorable=4)
    known.change_state(site.home, site.bucket, lambda _: planted)
    assert "unable to restore snapshot 4" in site.verify(deep=True).warnings[0]
    site.seal()
    assert on_new_machine(site).token == token


def test_a_process_forgets_a_token_whose_lock_has_ended(site):
    honest = site.backup()
    site.seal_unchecked(b"x")
    site.seal_unchecked(b"y")
    forked = site.backup()
    site.steal(lock_seconds=MINUTE)
    site.verify()
    running = site.environment
    site.now += DAY
    site.store.sweep()
    site.put_back(honest)
    site.restart()
    token = site.seal(b"d").token
    site.put_back(forked)
    site.steal()
    site.environment = running
    assert_vetoed(site, token)


def test_a_fork_that_arrives_during_a_seal_is_seen(site):
    copy = site.backup()
    forked = site.seal_unchecked(b"x", home=copy)

    def race(request):
        if request == "put":
            site.steal(copy)

    site.store.disturb = race
    with pytest.raises(ContradictedError, match=str(forked)):
        site.seal(b"d")


def test_a_card_alone_shows_a_fork_in_another_series(site):
    site.seal_unchecked(b"x", home=site.before)
    longer = site.seal_unchecked(b"y", home=site.before)
    site.steal(site.before, series="f" * 16)
    with pytest.raises(ContradictedError, match=f"{longer}.*after snapshot 2.*{site.token}"):
        on_new_machine(site)
    assert on_new_machine(site, token=site.token).token == site.token


def test_a_contradiction_counts_in_a_listing_that_is_given_up(site, monkeypatch):
    for number in range(10):
        site.store.plant(f"{layout.series_folder(site.bucket.series)}junk{number}")
    monkeypatch.setattr(store, "MOST_LISTED", 8)
    assert site.verify().result == "inconclusive"
    site.put_back(site.before)
    assert_vetoed(site, site.token)
    with pytest.raises(InconclusiveError, match="given up"):
        site.recover()


def test_a_contradiction_outlives_its_lock(site):
    forked = site.seal_unchecked(b"x", home=site.before)
    site.steal(site.before, lock_seconds=MINUTE)
    assert_vetoed(site, forked)
    site.now += DAY
    site.store.sweep()
    assert_vetoed(site, forked)


def test_a_strangers_token_is_junk(site):
    stranger = Signer("origin", None, bytes(32))
    token = site.seal_unchecked(b"x", home=site.before)
    site.store.plant(layout.token_name(site.bucket.series, sign_token(stranger, token)))
    found = site.verify()
    assert found.result == "ok"
    assert "did not write" in found.warnings[0]


def test_an_empty_or_unlocked_bucket_never_passes(site):
    site.now += LOCK + DAY
    assert site.verify().result == "inconclusive"
    site.store.sweep()
    assert site.verify().result == "inconclusive"
    assert not site.seal().inconclusive
    assert site.verify(deep=True).result == "ok"


@pytest.fixture
def late():
    """A bucket that was enrolled at snapshot 2. `before` is the home as it was at snapshot 1."""
    site = LoneSite(role=None)
    Origin.open_or_create(site.home, site.environment).close()
    site.seal(b"a")
    site.before = site.backup()
    site.token = site.seal(b"b").token
    site.add()
    return site


def test_the_token_of_the_enrolment_outlives_every_lock(late):
    late.now += LOCK + DAY
    late.store.sweep()
    late.put_back(late.before)
    assert_vetoed(late, late.token)


def test_a_fork_from_before_the_enrolment_does_not_hold_up_a_recovery(late):
    for key in (b"x", b"y"):
        late.seal_unchecked(key, home=late.before)
    late.steal(late.before)
    late.put_back()
    assert late.recover().token == late.token


def test_a_listing_starts_only_from_a_token_that_the_catalog_has(site):
    remembered = site.seal(b"d").token
    site.put_back(site.before)
    for key in (b"x", b"y"):
        site.seal_unchecked(key)
    site.steal()
    lost = site.token_name(remembered)
    site.store.objects = {v: one for v, one in site.store.objects.items() if v.name != lost}
    assert_vetoed(site, site.token)


@pytest.mark.parametrize("number", [0, 2], ids=["salt", "changes"])
def test_a_snapshot_with_the_right_record_may_still_be_wrong(site, number):
    with open_pad(site.home) as pad:
        name = layout.snapshot_name(pad.history.token(number))
        salt = pad.salt if number else bytes(32)
        start = layout.encode_start(pad.history, salt, number)
    [stored] = (one for version, one in site.store.objects.items() if version.name == name)
    stored.data = start + zlib.compress(b"other changes")
    assert f"unable to restore snapshot {number}" in site.verify(deep=True).warnings[0]
    site.seal()
    assert on_new_machine(site).token == site.token
