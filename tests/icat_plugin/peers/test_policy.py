import pytest

from icat_plugin.base.errors import UsageError
from icat_plugin.peers.identity.settings import PeerSettings
from icat_plugin.peers.witnessing.policy import choose_policy


def unanimous(votes):
    return votes.agreeing == votes.verifiers


def undecided(votes):
    return None


def broken(votes):
    raise KeyError(votes)


@pytest.mark.parametrize(
    ("verifiers", "liars", "quorum"),
    [(1, 0, 1), (2, 0, 2), (3, 0, 2), (4, 1, 3), (5, 1, 4), (6, 1, 4), (7, 2, 5), (10, 3, 7)],
)
def test_the_default_quorum(verifiers, liars, quorum):
    policy = choose_policy(PeerSettings(), verifiers)
    assert (policy.bearable_liars, policy.quorum) == (liars, quorum)
    assert not policy.accepts(verifiers, quorum - 1)


@pytest.mark.parametrize("verifiers", range(1, 30))
def test_two_quorums_share_an_honest_verifier_and_liars_cannot_block_one(verifiers):
    policy = choose_policy(PeerSettings(), verifiers)
    assert 2 * policy.quorum - verifiers > policy.liars
    assert verifiers - policy.liars >= policy.quorum


def test_the_papers_rule_wants_over_half_to_reply_and_seven_tenths_to_agree():
    policy = choose_policy(PeerSettings(policy="paper"), 10)
    votes = [(5, 5), (6, 5), (6, 4), (10, 7), (10, 6)]
    assert [policy.accepts(*vote) for vote in votes] == [False, True, False, True, False]
    assert choose_policy(PeerSettings(policy="paper"), 7).bearable_liars == 0


def test_the_witnessed_snapshot_is_the_newest_that_a_quorum_has_reached():
    policy = choose_policy(PeerSettings(), 4)
    assert policy.newest_agreed(4, [9, 7, 5, 1]) == 5
    assert policy.newest_agreed(4, [9, 7]) is None


def test_what_a_set_can_bear_is_said_plainly():
    assert choose_policy(PeerSettings(), 4).in_words() == (
        "Of 4 verifiers, 3 must agree. The catalog stays safe with up to 1 dishonest verifier. "
        "Work goes on with up to 1 away or dishonest."
    )
    assert "They must all be honest" in choose_policy(PeerSettings(), 3).in_words()


def test_a_hosts_own_function_decides(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_POLICY", f"{__name__}:unanimous")
    assert network.verify().result == "ok"
    with network.without("clara"):
        assert network.verify().result == "inconclusive"


@pytest.mark.parametrize(
    "name", ["majority", "no.such:rule", f"{__name__}:undecided", f"{__name__}:broken"]
)
def test_a_policy_that_does_not_work_is_an_error_and_not_a_verdict(name):
    with pytest.raises(UsageError, match="The policy"):
        choose_policy(PeerSettings(policy=name), 4).accepts(4, 4)


def test_more_liars_than_verifiers_is_refused():
    with pytest.raises(UsageError, match=r"peers\.liars"):
        choose_policy(PeerSettings(liars=4), 4)
