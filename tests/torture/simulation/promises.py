"""The promises of docs/security.md, as checks of one command's outcome against the model."""

from icat_plugin.base.errors import InconclusiveError, NotFoundError, TamperedError
from tests.torture.disk import Died
from tests.torture.simulation.model import MAY_LIE, MUST_AGREE, extends


class Facts:
    """How things stood when a command began, and what then passed on the wire."""

    def __init__(self, model, roster, key, traffic, liars):
        self.model, self.roster, self.key = model, roster, key
        self.traffic, self.liars = traffic, liars
        self.local, self.replayed = model.local, dict(model.replayed)
        self.voters = [peer.name for peer in roster.peers if not peer.is_joining]
        self.voters = self.voters or [peer.name for peer in roster.peers]
        self.preservers = [peer.name for peer in roster.peers if peer.role == "preserver"]
        self.quorum = MUST_AGREE[len(self.voters)]

    def honest_answers(self):
        """The snapshot that each peer that did not lie said it held."""
        answered = self.traffic.answered.items()
        return {n: s and self.model.snapshot(s.token) for n, s in answered if n not in self.liars}

    def honestly_agreeing(self, snapshot):
        answers = self.honest_answers()
        return [n for n in self.voters if n in answers and extends(snapshot, answers[n])]

    def could_be_quorum_for(self, snapshot):
        lying = self.liars.intersection(self.voters, self.traffic.answered)
        return len(self.honestly_agreeing(snapshot)) + len(lying) >= self.quorum

    def surely_agreeing(self, snapshot):
        """Without those whose token has a key that the origin has no means to know."""
        keys = {self.key, *(earlier.key for earlier in snapshot.history)}
        tokens = {name: self.traffic.answered[name] for name in self.honestly_agreeing(snapshot)}
        return {name for name, signed in tokens.items() if not signed or signed.public_key in keys}

    def is_rival(self, signed, local):
        """By the rule in docs/protocol.md for which tokens count."""
        history = local.history
        keys = [self.key, *(snapshot.key for snapshot in history[signed.snapshot :][:1])]
        return (
            self.model.snapshot(signed.token) not in history
            and str(signed.token) not in self.roster.dead_branches
            and signed.public_key in keys
        )

    def was_shown_a_rival(self):
        honest = (s for name, s in self.traffic.answered.items() if name not in self.liars)
        return any(self.is_rival(signed, self.local) for signed in honest if signed)

    def cause_for_alarm(self):
        local = self.model.local
        if local is None:
            return "the catalog is gone"
        causes = {
            "another signed history": any(self.is_rival(s, local) for s in self.model.signed),
            "a loss that nobody agreed to": local.losses_beyond(self.roster.losses),
            "a forged snapshot": local.forgeries,
            "an entry that differs from a lost one": local.differs_from_what_was_lost,
        }
        return next((cause for cause, holds in causes.items() if holds), None)


def check_verify(facts, outcome, deep):
    model, local, found = facts.model, facts.model.local, outcome.result
    if not found:
        _check_error(facts, outcome.error)
        return
    assert not facts.was_shown_a_rival(), "One honest peer's token should have raised the alarm."
    assert not local.losses_beyond(facts.roster.losses), "A loss passed that nobody agreed to."
    if found.result == "inconclusive":
        assert len(facts.surely_agreeing(local)) < facts.quorum, "A quorum was not believed."
        return
    assert (found.result, found.token) == ("ok", local.token)
    assert facts.could_be_quorum_for(local), "It passed without a quorum."
    assert local.extends(model.witnessed), f"A rollback of {model.witnessed} passed."
    if deep or len(facts.preservers) > MAY_LIE[len(facts.roster.peers)]:
        assert not local.forgeries, "A forgery passed."
    _check_no_forgery_but_a_thiefs(model, local)
    if found.witnessed is not None:
        _check_witnessed(facts, local.history[found.witnessed])


def check_seal(facts, outcome):
    model, sealing = facts.model, outcome.result
    if not sealing:
        _check_error(facts, outcome.error)
        return
    assert not facts.was_shown_a_rival(), "One honest peer's token should have stopped the seal."
    assert (sealing.token, model.pending) == (model.local.token, {}), "A seal did not last."
    if not sealing.inconclusive:
        assert model.local.extends(model.witnessed), f"A rollback of {model.witnessed} was sealed."
        _check_witnessed(facts, model.local)
    else:
        reached = facts.surely_agreeing(facts.local) - facts.traffic.disturbed
        assert len(reached) < facts.quorum, "A quorum was there, and did not witness it."


def check_signing(facts, is_recovery):
    """No crash or retry makes the site contradict itself, or sign what a quorum has not seen."""
    model = facts.model
    for signed in facts.traffic.tokens:
        snapshot = model.snapshot(signed.token)
        assert model.local.extends(snapshot), "It signed what it has not kept."
        assert model.local.extends(model.last_signed), "It signed two histories."
        assert model.local.extends(model.witnessed), f"It signed away {model.witnessed}."
        assert is_recovery or facts.could_be_quorum_for(model.local), "It signed without a quorum."
        _check_no_forgery_but_a_thiefs(model, snapshot)
        if not extends(model.last_signed, snapshot):
            model.last_signed = snapshot


def check_recover(facts, outcome, accept_loss, is_untouched):
    model, local, recovery = facts.model, facts.model.local, outcome.result
    if isinstance(outcome.error, Died):
        assert is_untouched or local.extends(model.witnessed)
        return
    if not recovery:
        assert isinstance(outcome.error, TamperedError | InconclusiveError | NotFoundError)
        assert is_untouched, "A failed recovery changed the catalog."
        assert not _must_recover(facts, accept_loss), "It had all that it needs, and failed."
        return
    assert recovery.token == local.token
    assert recovery.is_changed or is_untouched
    assert local.extends(model.witnessed), f"It recovered a history without {model.witnessed}."
    assert not local.forgeries, "It recovered a forgery."
    if recovery.loss:
        assert accept_loss
        first_lost = local.history[recovery.loss[0]]
        assert not _suppliers(facts, first_lost), f"It gave up {first_lost}, which was to be had."
    elif recovery.is_changed:
        assert local in model.signed_snapshots(), "It recovered what the site never signed."
        assert facts.could_be_quorum_for(local), "It recovered without a quorum."
        assert accept_loss or not local.losses_beyond(facts.roster.losses)


def check_replayed(model, name):
    replayed = model.replayed[name]
    assert extends(model.held[name], replayed), f"{name} confirms what it has not witnessed."
    assert not (replayed and replayed.forgeries), f"{name} confirms a forgery."


def check_remembered(model, voters):
    """Whatever happens next, no quorum can be found that lacks what was witnessed."""
    if model.witnessed:
        denying = model.would_deny(voters)
        assert len(denying) < MUST_AGREE[len(voters)], f"{denying} could undo {model.witnessed}."


def _check_error(facts, error):
    if isinstance(error, NotFoundError):
        assert facts.model.local is None
    else:
        assert isinstance(error, TamperedError | Died), repr(error)


def _check_witnessed(facts, snapshot):
    model = facts.model
    holders = [n for n in facts.voters if n in facts.liars or extends(model.held[n], snapshot)]
    assert len(holders) >= facts.quorum, f"Only {holders} hold {snapshot}."
    if snapshot.extends(model.witnessed):
        model.witnessed = snapshot


def _check_no_forgery_but_a_thiefs(model, snapshot):
    for forgery in snapshot.forgeries:
        is_signed = any(stolen.extends(forgery) for stolen in model.stolen)
        assert is_signed, f"The forgery {forgery} passed without the key."


def _suppliers(facts, snapshot):
    """The honest preservers that had replayed a snapshot, and were not cut off."""
    reached = facts.honest_answers().keys() - facts.traffic.disturbed
    replayed = {name: facts.replayed.get(name) for name in facts.preservers if name in reached}
    return [name for name, newest in replayed.items() if newest and snapshot in newest.live]


def _is_known_to_be_the_sites(facts, snapshot):
    """It bears the key in the home, or more verifiers hold it than may lie."""
    holders = [n for n, held in facts.honest_answers().items() if held is snapshot]
    has_key = any(facts.traffic.answered[name].public_key == facts.key for name in holders)
    return has_key or len({*holders} & {*facts.voters}) > MAY_LIE[len(facts.voters)]


def _must_recover(facts, accept_loss):
    """Given a quorum of verifiers, one honest, current preserver is enough."""
    signed = facts.model.signed_snapshots()
    dead = facts.roster.dead_branches
    return any(
        _suppliers(facts, tip)
        and len(facts.honestly_agreeing(tip)) >= facts.quorum
        and _is_known_to_be_the_sites(facts, tip)
        and not any(str(snapshot.token) in dead for snapshot in tip.history)
        and (accept_loss or not tip.losses_beyond(facts.roster.losses))
        for tip in signed
        # With a fork, or a newer token, that a quorum could follow, the preserver is not current.
        if not any(facts.could_be_quorum_for(s) and not tip.extends(s) for s in signed)
    )
