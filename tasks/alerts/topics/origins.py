"""The sites that rely on this one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from icat_plugin.base.units import format_size
from icat_plugin.concerns import Concern
from icat_plugin.peers.identity.roster import load_roster
from tasks.alerts.look import Look

if TYPE_CHECKING:
    from icat_plugin.peers.serving.origins import ServedOrigin

_DAMAGE = ("fork", "replay", "damage")
_HINT = "See `icat peer list`."


def gather(look: Look) -> list["ServedOrigin"]:
    """Read what is held for each origin."""
    if not load_roster(look.home).origins:
        return []
    # Imported late, so that a site that serves nobody never loads cryptography.
    from icat_plugin.peers.serving.origins import served_origins

    return served_origins(look.home, look.now)


def concerns(facts: list["ServedOrigin"], now: float) -> Iterator[Concern]:
    """What is wrong with an origin, or with this site's copy of its catalog."""
    for held in facts:
        for fault in held.problems:
            yield Concern(
                f"origin_{fault.kind}",
                "damage" if fault.kind in _DAMAGE else "warning",
                f"What is held for {held.name} needs a look",
                *(fault.text, _HINT, held.name),
                page="/peers",
                # It may be this site that was away, and the other then seals within minutes.
                alert_patience="policy" if fault.kind == "silent" else None,
            )
        if held.behind_since is not None:
            reached = f"snapshot {held.preserved:,}" if held.preserved else "no snapshot"
            yield Concern(
                "origin_behind",
                "warning",
                f"This site's copy of {held.name} is behind",
                f"It has replayed {reached} of {held.snapshot:,}, and uses "
                f"{format_size(held.space)} of a quota of {format_size(held.quota)}.",
                "Check that a worker runs, and that the disk and peers.quota leave room.",
                held.name,
                since=held.behind_since,
                patience="peer",
                page="/peers",
            )
