"""All of a site's buckets in one verify or one seal, beside whatever its peers say."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.buckets import rules
from icat_plugin.buckets.checking import BucketCheck
from icat_plugin.buckets.settings import Bucket
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.protocol.environment import Environment
from icat_plugin.peers.witnessing.outcomes import HeldInBucket, Sealing, Verification
from icat_plugin.peers.witnessing.policy import choose_policy
from icat_plugin.pin import Pin, configuration_warnings, replay_since
from icat_plugin.treappad import Pad
from icat_plugin.treappad.checks import SnapshotProgress


class BucketRound:
    """The buckets' part in one verify or seal.

    It lists every bucket when it is made, and raises ContradictedError if one contradicts the
    catalog.
    """

    def __init__(
        self,
        home: Home,
        pad: Pad,
        buckets: Sequence[Bucket],
        environment: Environment,
        pin: Pin | None,
        *,
        deep: bool = False,
    ) -> None:
        self._home, self._pad, self._deep = home, pad, deep
        self._checks = [BucketCheck(home, pad, bucket, environment) for bucket in buckets]
        for check in self._checks:
            check.look(pin.token if pin else None, deep=deep)
        self._looked_at = pad.token
        # The site's own pin, if it has one, is replayed from in any case.
        self._pin = pin or Pin(max(buckets, key=lambda one: one.pinned.number).pin, 0)

    def replay(self, progress: SnapshotProgress | None = None) -> None:
        """Show that the catalog has only grown since the pin, as no bucket can (rule 20)."""
        self._require_same_history()
        replay_since(self._pad, self._pin, progress)
        self._looked_at = self._pad.token

    def verified(self, found: Verification, progress: SnapshotProgress | None) -> Verification:
        """The outcome of a verify, given what it would be without the buckets."""
        if self._deep:
            self._require_same_history()
            for check in self._checks:
                check.read_back(progress)
        else:
            self.replay(progress)
        passes = self._is_conclusive([check.held is not None for check in self._checks])
        return replace(
            found,
            result="ok" if passes and found.result != "inconclusive" else "inconclusive",
            warnings=(*found.warnings, *self._warnings()),
            buckets=self._held(),
        )

    def sealed(self, sealing: Sealing) -> Sealing:
        """Store a snapshot that was sealed after `replay`, and give the outcome of the seal."""
        self._require_same_history()
        # The signature covers every snapshot, and others may have come in before this one.
        if sealing.token.number - sealing.is_new != self._looked_at.number:
            self.replay()
        for check in self._checks:
            check.store(sealing.token)
        passes = self._is_conclusive(
            [check.holds(sealing.token) and not check.refusal for check in self._checks]
        )
        return replace(
            sealing,
            inconclusive=sealing.inconclusive or not passes,
            warnings=(*sealing.warnings, *self._warnings()),
            buckets=self._held(),
        )

    def _require_same_history(self) -> None:
        if not self._pad.history.extends(self._looked_at):
            raise TamperedError(
                "The catalog was replaced while it was being checked.", "Run `icat verify --deep`."
            )

    def _is_conclusive(self, buckets_pass: list[bool]) -> bool:
        voters = len(load_roster(self._home).voters)
        liars = choose_policy(peer_settings(self._home), voters).bearable_liars if voters else 0
        return rules.is_conclusive(buckets_pass, liars)

    def _held(self) -> tuple[HeldInBucket, ...]:
        return tuple(
            HeldInBucket(check.bucket.address, check.held.token.number, check.held.until)
            for check in self._checks
            if check.held
        )

    def _warnings(self) -> Iterator[str]:
        for check in self._checks:
            yield from check.warnings()
        yield from configuration_warnings(self._home)
