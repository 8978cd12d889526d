"""Set, renew or replace the pin."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from icat_plugin.base.errors import (
    ContradictedError,
    InconclusiveError,
    UpgradeNeededError,
    UsageError,
)
from icat_plugin.base.home import Home
from icat_plugin.base.times import format_local
from icat_plugin.concerns import kept_concerns
from icat_plugin.damage import TOKEN_CONTRADICTED, end_contradictions
from icat_plugin.origin import Origin
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.pin import (
    Pin,
    check_pinned,
    configuration_warnings,
    load_pin,
    pin_contradiction,
    pin_file,
    save_pin,
)
from icat_plugin.treappad.checks import SnapshotProgress


@dataclass(frozen=True)
class Pinning:
    """The new pin, and what it does not protect."""

    pin: Pin
    warnings: tuple[str, ...]


def set_pin(
    home: Home,
    approve_replacing: Callable[[list[str]], None] | None = None,
    progress: SnapshotProgress | None = None,
    environment: Environment = REAL,
) -> Pinning:
    """Verify the whole catalog, and pin its newest token.

    The catalog must extend the old pin, unless `approve_replacing` is given. That is shown what
    will be given up, and may raise to stop it.
    """
    with Origin.open(home, environment) as origin:
        verified = origin.verify(True, progress=progress, against_pin=not approve_replacing)
        if verified.result == "inconclusive":
            raise InconclusiveError(
                "Nothing was pinned, since the catalog could not be confirmed.",
                " ".join(verified.warnings),
            )
        if approve_replacing:
            approve_replacing(list(_what_is_given_up(origin)))
        elif doubts := kept_concerns(home, TOKEN_CONTRADICTED):
            raise ContradictedError(
                f"Nothing was pinned. {doubts[0].detail}",
                "Restore a newer backup. To pin this catalog anyway, run `icat pin --replace`.",
            )
        pin = Pin(str(verified.token), int(environment.clock()))
        with home.files.lock(home.site_lock):
            # Another command may have pinned a later token during the verify.
            if not approve_replacing and (old := load_pin(home)):
                origin.refresh()
                check_pinned(home, origin.history, old)
                pin = old if old.token.number > pin.token.number else pin
            _save(home, pin)
        end_contradictions(home, origin.history, is_accepted=True)
        return Pinning(pin, tuple(_warnings(origin)))


def _save(home: Home, pin: Pin) -> None:
    try:
        save_pin(home, pin)
    except PermissionError:
        raise UsageError(
            f"Nothing was pinned, since this user may not write {pin_file(home)}.",
            "Run `icat pin` as someone who may change the configuration.",
        ) from None


def _what_is_given_up(origin: Origin) -> Iterator[str]:
    try:
        old = load_pin(origin.home)
    except UpgradeNeededError:
        raise
    except UsageError as error:
        yield error.message
    else:
        if old is None:
            yield "There is no pin yet."
        elif concern := pin_contradiction(old, origin.history):
            yield concern.detail
            yield (
                "Whatever only the old pin covered is given up. Go on only if you know why the "
                "catalog differs: after a forgery, this would pin the forgery."
            )
        else:
            yield "The catalog extends the old pin, so nothing that it covered is given up."
    for doubt in kept_concerns(origin.home, TOKEN_CONTRADICTED):
        yield f"The concern about the token {doubt.subject} will end."
    yield f"The new pin is {origin.token}, sealed {format_local(origin.sealed_at)}."


def _warnings(origin: Origin) -> Iterator[str]:
    if origin.pending:
        yield "Some entries are not sealed yet. To cover them, run `icat seal` and pin again."
    yield from configuration_warnings(origin.home)
