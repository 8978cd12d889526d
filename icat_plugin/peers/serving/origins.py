"""What this site holds for other origins, as its administrator and its worker see it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from icat_plugin.base import stored
from icat_plugin.base.errors import NotFoundError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.peers.identity.roster import Peer, Role, load_roster
from icat_plugin.peers.identity.settings import PeerSettings, peer_settings
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.peers.protocol.notes import leave_fork_command, waiting_since
from icat_plugin.peers.serving.preserver import Preserver, Replayer, ReplayState
from icat_plugin.peers.serving.verifier import Verifier, VerifierState

_NEARLY_FULL = 0.9


@dataclass(frozen=True)
class OriginConcern:
    """Something about an origin that this site's administrator should look into."""

    kind: Literal["silent", "fork", "replay", "damage", "voided", "quota"]
    text: str


@dataclass(frozen=True)
class ServedOrigin:
    """What this site holds for one origin. The field names are those of `peer list --json`.

    `lag` is how many of the snapshots witnessed here are not yet preserved here, and
    `behind_since` is when the copy last advanced or had no need to. `problems` lists the concerns.
    """

    name: str
    role: Role
    fingerprint: str
    snapshot: int | None
    preserved: int | None
    lag: int
    voided_snapshots: int
    space: int
    quota: int
    heard_at: float | None
    problems: list[OriginConcern]
    behind_since: float | None = None


def served_origins(home: Home, now: float | None = None) -> list[ServedOrigin]:
    """What is held for each origin in the roster. It asks nobody."""
    origins, settings = load_roster(home).origins, peer_settings(home)
    now = time.time() if now is None else now
    return [
        _served_origin(Verifier(home, origin.name), origin, settings, now) for origin in origins
    ]


def origins_with_work(home: Home) -> Iterator[str]:
    """The names of the origins whose change sets wait to be replayed."""
    for origin in load_roster(home).origins:
        try:
            if origin.role == "preserver" and Preserver(Verifier(home, origin.name)).has_work():
                yield origin.name
        except TamperedError:
            continue  # `served_origins` reports it, and the other origins must not wait.


def replay_changes(home: Home, origin: str, environment: Environment = REAL) -> ReplayState:
    """Replay the change sets that an origin has sent, and say how far its copy has got."""
    return _replayer(home, origin, environment).replay()


def scrub(home: Home, environment: Environment = REAL) -> dict[str, list[str]]:
    """Read all that is held, and mend what has rotted. Says, for each origin, what had."""
    found: dict[str, list[str]] = {}
    for origin in load_roster(home).origins:
        rotted = found[origin.name] = []
        try:
            if Verifier(home, origin.name).scrub():
                rotted.append("The records were damaged. The origin sends them with its next seal.")
            rotted += _replayer(home, origin.name, environment).scrub()
        except TamperedError as error:
            rotted.append(str(error))
    return found


def leave_fork(home: Home, origin: str) -> Path:
    """Set aside, as evidence, all that is held for an origin. It may then send any history."""
    verifier = Verifier(home, origin)
    if not home.files.exists(verifier.folder):
        raise NotFoundError(f"Nothing is held here for {origin}.", "See `icat peer list`.")
    with verifier.lock("copy"), verifier.lock():
        kept_at = stored.unused_path(
            home.files, verifier.folder.parent, f"{verifier.folder.name}.fork"
        )
        home.files.rename(verifier.folder, kept_at)
        home.files.sync_folder(kept_at.parent)
    return kept_at


def _replayer(home: Home, origin: str, environment: Environment) -> Replayer:
    return Replayer(Preserver(Verifier(home, origin)), peer_settings(home).quota, environment.clock)


def _served_origin(
    verifier: Verifier, origin: Peer, settings: PeerSettings, now: float
) -> ServedOrigin:
    preserver, concerns = Preserver(verifier), []
    held, state, space = VerifierState(), preserver.state(), 0
    preserved, waiting = state.confirmed.number if state.confirmed else None, None
    try:
        held = verifier.state()
        with verifier.history(held) as history:
            space = preserver.space(history)
            waiting = waiting_since(history, preserved)
    except TamperedError as error:
        concerns.append(OriginConcern("damage", str(error)))
    concerns += _concerns(origin.name, held, state, settings, now)
    if space >= _NEARLY_FULL * settings.quota:
        used = f"{format_size(space)} of its {format_size(settings.quota)}"
        concerns.append(OriginConcern("quota", f"{origin.name} uses {used}. Raise peers.quota."))
    snapshot = held.token.snapshot if held.token else None
    lag = max((snapshot or 0) - (preserved or 0), 0) if origin.role == "preserver" else 0
    # The origin's clock dates its snapshots, and may be ahead.
    since = max(min(waiting, held.heard_at or now), state.confirmed_at or 0) if waiting else None
    return ServedOrigin(
        *(origin.name, origin.role, origin.card.fingerprint, snapshot, preserved, lag),
        *(state.voided_snapshots, space, settings.quota, held.heard_at, concerns),
        since if lag else None,
    )


def _concerns(
    name: str, held: VerifierState, state: ReplayState, settings: PeerSettings, now: float
) -> Iterator[OriginConcern]:
    ask = "Ask its administrator, by another channel,"
    if held.heard_at is not None and now - held.heard_at > settings.silence:
        silence = format_duration(now - held.heard_at)
        yield OriginConcern(
            "silent", f"{name} has not sealed for {silence}. {ask} whether all is well."
        )
    # A fork stays on show until the origin has gone on with this history, and for a while after.
    if held.rival and held.token and held.rival_at is not None:
        is_recent = now - held.rival_at < settings.silence
        if is_recent or (held.heard_at or 0) <= held.rival_at:
            yield OriginConcern(
                "fork",
                f"{name} has signed {held.rival.token}, which contradicts {held.token.token}. "
                f"{ask} which is right. If the first is, run {leave_fork_command(name)}.",
            )
    if state.failed:
        yield OriginConcern(
            "replay",
            f"Snapshot {state.failed.snapshot} of {name} failed its replay, and was refused. "
            f"{state.failed.reason} {ask} to run `icat verify`.",
        )
    if held.loss_at is not None and now - held.loss_at < settings.silence:
        yield OriginConcern(
            "voided", f"{name} has declared snapshots lost. {ask} whether that was meant."
        )
