"""The page of what protects the catalog from outside, and of the sites that rely on this one."""

from collections.abc import Sequence
from typing import NamedTuple

from starlette.responses import Response

from icat_admin.web.pages.facts import page_facts
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_admin.web.pages.words import Label
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.concerns import Concern
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.witnessing.known import LastReply, load_known
from icat_plugin.peers.witnessing.policy import choose_policy
from tasks.alerts.look import Look, as_icat_error
from tasks.alerts.topics.buckets import OneBucket
from tasks.alerts.topics.catalog import CatalogFacts


class PolicyState(NamedTuple):
    """Whether the policy was met when the peers were last asked, the count, and the rule."""

    label: Label
    answers: str
    rule: str = ""
    needs_buckets: bool = True


class BucketLine(NamedTuple):
    """A bucket with its badge and its concerns, and when the first lock that matters ends."""

    facts: OneBucket
    label: Label
    concerns: list[Concern]
    locked_until: float | None


def peers(visit: Visit) -> Response:
    """The page of this site's peers, and of the origins that it serves."""
    with Look(visit.home) as look:
        facts, concerns, pin = page_facts(look), look.standing.concerns, look.facts.of("pin")
    # A preserver that has only just fallen behind is shown as copying.
    troubles = {
        one.subject: one.detail
        for one in concerns
        if one.code == "peer_failing" or (one.code, one.level) == ("preserver_behind", "warning")
    }
    return visit.page(
        "peers.html",
        facts=facts,
        catalog=facts.catalog,
        peers=[(peer, troubles.get(peer.name, "")) for peer in facts.peers],
        policy=_policy_state(visit.home) if facts.peers else None,
        unwitnessed=any(one.code == "snapshot_not_witnessed" for one in concerns),
        pin=pin,
        buckets=[_bucket_line(one, concerns, facts.catalog) for one in facts.buckets],
    )


def _bucket_line(one: OneBucket, concerns: Sequence[Concern], catalog: CatalogFacts) -> BucketLine:
    """A bucket is up to date only if it has no concern, and holds the newest snapshot."""
    own = [concern for concern in concerns if concern.subject == one.bucket.address]
    state, newest = one.state, catalog.token and catalog.token.number
    if state.contradictions:
        label = Label("Contradicts the catalog", "bad")
    elif any(concern.code != "bucket_behind" or concern.level != "notice" for concern in own):
        label = Label("Needs a look", "warn")
    elif own or state.held != newest:
        label = Label("Behind", "quiet") if own else Label("Answered", "quiet")
    else:
        label = Label("Up to date", "good")
    ends = filter(None, (state.held_until, state.restorable_until))
    return BucketLine(one, label, own, min(ends, default=None))


def _policy_state(home: Home) -> PolicyState:
    try:
        voters, known, settings = load_roster(home).voters, load_known(home), peer_settings(home)
        policy = choose_policy(settings, len(voters))
        quorum, rule = policy.quorum, (policy.in_words(), not policy.bearable_liars)
    except (IcatError, OSError) as error:
        return PolicyState(Label("The policy cannot be applied", "warn"), str(as_icat_error(error)))
    replies = [known.peers.get(peer.name, LastReply()) for peer in voters]
    if all(reply == LastReply() for reply in replies):
        must = f"{quorum} of {len(voters)} must answer."
        return PolicyState(Label("The peers have not been asked yet", "quiet"), must, *rule)
    agreeing = sum(reply.is_agreeing for reply in replies)
    answers = f"{agreeing} of {len(voters)} answered, and {quorum} must."
    if against := sum(reply.contradicts for reply in replies):
        answers = f"{agreeing} of {len(voters)} agreed, and {quorum} must. {against} contradicted."
        return PolicyState(Label("The catalog is contradicted", "bad"), answers, *rule)
    if agreeing < quorum or known.no_quorum_since is not None:
        return PolicyState(Label("The policy is not met", "warn"), answers, *rule)
    return PolicyState(Label("The policy is met", "good"), answers, *rule)


VIEWS = [View("GET", "/peers", peers, Needs.LOGIN)]
