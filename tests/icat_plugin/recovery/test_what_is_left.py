"""A recovery ends only the concerns that it has mended, and says what a verify will still find."""

from functools import partial

import pytest

from icat_plugin import Catalog
from icat_plugin.base.errors import TamperedError
from icat_plugin.buckets.settings import Location
from icat_plugin.concerns import kept_concerns
from icat_plugin.pinning import set_pin
from icat_plugin.recovery import restore
from icat_plugin.recovery.from_bucket import BucketChoice
from tests.icat_plugin.buckets.test_with_others import with_peers
from tests.icat_plugin.peers.acts import (
    acknowledge,
    flip,
    publish_unchecked,
    said,
    side_branch,
)
from tests.support.buckets import ADDRESS, be_away
from tests.support.pads import sealed


def codes(home):
    return [concern.code for concern in kept_concerns(home)]


def test_an_entry_that_differs_from_a_lost_one_stays_damage(network):
    with network.without("anna"):
        network.seal(b"d")
    network.lose_catalog()
    with network.without("boris"):
        network.recover(accept_loss=True)
    network.seal((b"d", b"altered meanwhile"))
    with pytest.raises(TamperedError, match="differs"):
        network.verify()
    assert not network.recover().is_changed
    assert codes(network.origin) == ["catalog_damaged"]
    acknowledge(network)
    network.recover()
    assert codes(network.origin) == []


@pytest.mark.parametrize("is_rotted", [False, True])
def test_a_fork_stays_damage(network, is_rotted):
    publish_unchecked(network.origin, side_branch(network, b"d"), network.environment, ["anna"])
    with network.without("anna"):
        network.seal(b"e")
    if is_rotted:
        flip(network.origin.catalog / "tree-0001")
    recovery = network.recover()
    assert recovery.is_changed == is_rotted
    assert said(recovery).count("icat peer acknowledge") == 1
    assert codes(network.origin) == ["catalog_contradicted"]


def test_a_bucket_alone_does_not_answer_for_the_peers():
    sites = with_peers(4)
    backup = sites.origin.files.copy()
    sites.store.disturb = be_away
    sites.seal(b"b")
    sites.store.disturb = lambda request: None
    sites.origin.files.restore(sites.origin.catalog, backup)
    with pytest.raises(TamperedError, match="rolled back"):
        sites.verify()
    sites.lose_catalog()
    recovery = sites.recover(choice=BucketChoice(Location(ADDRESS)))
    assert "peers were not asked" in said(recovery)
    assert codes(sites.origin) == ["catalog_contradicted"]
    sites.recover(accept_loss=True)
    assert codes(sites.origin) == []


@pytest.mark.parametrize("is_gone", [False, True])
def test_a_pin_that_is_newer_than_what_the_peers_hold_is_named(network, is_gone):
    put_back = network.back_up(network.origin.catalog)
    with network.open() as origin:
        token = sealed(origin.pad, b"d")
    set_pin(network.origin, environment=network.environment)
    network.lose_catalog() if is_gone else put_back()
    for outcome in (network.plan(), network.recover()):
        assert said(outcome).count(f"pinned token {token}") == 1
        assert "icat pin --replace" in said(outcome)


def test_a_snapshot_that_stands_in_place_of_the_pinned_one_is_dropped(network):
    witnessed, put_back = network.verify().token, network.back_up(network.origin.catalog)
    with network.open() as origin:
        sealed(origin.pad, b"d")
    set_pin(network.origin, environment=network.environment)
    put_back()
    with network.open() as origin:
        sealed(origin.pad, (b"d", b"forged"))
    assert "not the one that was pinned" in said(network.plan())
    assert network.recover().token == witnessed


def test_the_python_api_logs_the_report(network, monkeypatch, caplog):
    monkeypatch.setattr(
        restore, "recover", partial(restore.recover, environment=network.environment)
    )
    flip(network.origin.catalog / "tree-0001")
    Catalog.recover(network.origin)
    assert "old catalog is kept in" in caplog.text
