"""Restore the catalog from preservers and buckets. Until the final swap, it is not changed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from icat_plugin.base.errors import (
    ContradictedError,
    IcatError,
    InconclusiveError,
    UsageError,
)
from icat_plugin.base.home import Home
from icat_plugin.catalog_folder import writing
from icat_plugin.concerns import end_concern
from icat_plugin.damage import CATALOG_DAMAGED, end_contradictions
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.recovery.from_bucket import (
    BucketChoice,
    BucketSource,
    bucket_sources,
    take_name,
)
from icat_plugin.recovery.recoverer import Plan, Recoverer, Recovery
from icat_plugin.treappad import Pad
from icat_plugin.treappad.checks import SnapshotProgress

BY_FLAG = "run `icat recover --accept-loss`"


def plan_recovery(home: Home, environment: Environment = REAL) -> Plan:
    """Ask the peers and buckets, read all of the catalog, and say what `recover` would do."""
    with _recoverer(home, environment, None) as recoverer:
        return recoverer.plan()


def recover(
    home: Home,
    accept_loss: bool = False,
    progress: SnapshotProgress | None = None,
    environment: Environment = REAL,
    approve: Callable[[Plan], None] | None = None,
    to_accept: str = BY_FLAG,
    choice: BucketChoice | None = None,
) -> Recovery:
    """Replace the catalog with the one that the verifiers or buckets hold, unless it is sound.

    `approve` is shown the plan if there is anything to do, and may raise to stop it. With a
    `choice`, the peers are not asked. `to_accept` tells the reader of an error how to accept
    a loss.
    """
    with _recoverer(home, environment, choice) as recoverer:
        plan = recoverer.plan()
        if recoverer.old and not plan.is_needed:
            recoverer.clear_up()
            lines = _settle_concerns(home, recoverer, recoverer.old, environment, is_new=False)
            lines = tuple(dict.fromkeys(plan.lines + lines))
            return Recovery(recoverer.old.token, is_changed=False, lines=lines)
        if approve:
            approve(plan)
        if recoverer.buckets:
            take_name(home, recoverer.buckets[0].card, environment)
        # Held throughout, or a seal of the old catalog could be witnessed and then swapped away.
        with writing(home):
            recoverer.repeat_if_outdated()
            recovery = recoverer.rebuild(accept_loss, progress, to_accept)
        recoverer.clear_up()
    with Origin.open(home, environment) as origin:
        lines = _settle_concerns(home, recoverer, origin.pad, environment, is_new=True)
        recovery = replace(recovery, lines=recovery.lines + lines)
        return _with_loss_published(recovery, origin) if recovery.loss else recovery


def _settle_concerns(
    home: Home, recoverer: Recoverer, pad: Pad, environment: Environment, *, is_new: bool
) -> tuple[str, ...]:
    """End the concerns that a sound catalog answers, and say what is left to do."""
    end_concern(home, CATALOG_DAMAGED)
    end_contradictions(home, pad.history, is_accepted=False)
    return (
        *recoverer.what_is_left(pad, is_new=is_new),
        *_what_buckets_need(home, recoverer.buckets, environment),
    )


def _what_buckets_need(
    home: Home, sources: list[BucketSource], environment: Environment
) -> Iterator[str]:
    """Hold the catalog against the buckets, which ends their concern if they now agree."""
    for source in sources:
        if not source.enrolled:
            yield f"To go on using {source.name}, run `icat bucket add`. Then print the card anew."
    if any(source.enrolled for source in sources):
        try:
            with Origin.open(home, environment) as origin:
                origin.ask_buckets()
        except ContradictedError:
            yield (
                "A bucket also holds another history, so a verify will fail. Replace the bucket's "
                "credentials, run `icat peer new-key`, and then `icat bucket add` with --replace."
            )


def _with_loss_published(recovery: Recovery, origin: Origin) -> Recovery:
    try:
        said = origin.seal().warnings
    except IcatError as error:
        # The catalog has been replaced, so the recovery itself must not seem to have failed.
        said = (f"The loss is not yet witnessed, since `icat seal` fails. {error}",)
    return replace(recovery, token=origin.pad.token, lines=recovery.lines + said)


@contextmanager
def _recoverer(
    home: Home, environment: Environment, choice: BucketChoice | None
) -> Iterator[Recoverer]:
    roster, buckets = load_roster(home), bucket_sources(home, choice, environment)
    asks_peers = roster.peers and not choice
    if not (asks_peers or buckets):
        raise UsageError(
            f"This site has no {'bucket' if choice else 'peers'} to recover from.",
            "In a new home, run `icat peer add` for each, or give --bucket and --card. Otherwise "
            "restore a backup.",
        )
    with ExitStack() as stack:
        client = stack.enter_context(connect(home, environment)) if asks_peers else None
        home.files.ensure_folder(home.path)
        try:
            stack.enter_context(home.files.lock(home.path / "recovery.lock", wait=False))
        except BlockingIOError:
            raise InconclusiveError("A recovery is under way.", "Wait for it to end.") from None
        chosen = choice.token if choice else None
        yield Recoverer(home, roster, client, buckets, chosen, environment.clock, stack)
