"""What the pages call things. Each tone has a shape of its own, so none rests on colour."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple

from msgspec.structs import replace

from bagit_hooks.packages.records import Mark, is_as_found
from bagit_hooks.packages.verdict import FAULTS, RESULT_WORDS, Verdict
from icat_plugin.base.text import visible
from icat_plugin.jobs.table import DISMISSED, MENDED, Job
from icat_plugin.peers.serving.origins import ServedOrigin
from icat_plugin.peers.witnessing.known import PeerState
from icat_plugin.treappad import Token

if TYPE_CHECKING:
    from bagit_hooks.operations.repair import Repaired

Tone = Literal["good", "quiet", "warn", "bad"]
WORST_FIRST: tuple[Tone, ...] = ("bad", "warn", "quiet", "good")
LEVEL_TONES: dict[str, Tone] = {"ok": "good", "notice": "quiet", "warning": "warn", "damage": "bad"}
_PAGE_LINKS = {
    "/recovery": "Recover the catalog",
    "/packages": "Show the packages",
    "/peers": "See the peers",
    "/jobs": "See the jobs",
    "/reports": "Make a report",
    "/volumes": "Show the volumes",
    "/unregistered": "Show the bags",
    "/setup": "Go to the set-up",
}


class Label(NamedTuple):
    """The words of a badge, and the tone in which it is shown."""

    text: str
    tone: Tone


_TONES: dict[str, Tone] = {"ok": "good", "unchecked": "warn", "never": "quiet"}
RESULTS = {
    **{
        name: Label(words.capitalize(), _TONES.get(name, "bad"))
        for name, words in RESULT_WORDS.items()
    },
    "overdue": Label("Overdue", "warn"),
    "withdrawn": Label("Withdrawn", "quiet"),
    "marked": Label("With a mark", "quiet"),
    "short": Label("Short of copies", "warn"),
}
# The overview's tiles. Each copy that is held counts in exactly one.
TILES = {
    "intact": Label("Intact", "good"),
    "faulty": Label("Damaged", "bad"),
    "unknown": Label("Unchecked", "warn"),
    "late": RESULTS["overdue"],
}
FILTERS = {
    "intact": "Intact",
    "faulty": "Damaged, missing or awaiting review",
    **{name: RESULTS[name].text for name in FAULTS},
    "unknown": "Unchecked, for any reason",
    **{name: RESULTS[name].text for name in ("unchecked", "never")},
    "late": "Overdue",
    **{name: RESULTS[name].text for name in ("short", "marked", "withdrawn")},
}
# Only links lead to these, since each is much like one of the others.
FURTHER_FILTERS = {"ok": "Intact when last checked", "overdue": "Overdue, whatever was last found"}
MATCHES = {
    "name": "Name or identifier",
    "digest": "Digest",
    "file": "File name",
    "path": "Folder name",
    "place": "Place",
}
REGISTRATIONS = {
    "registered": "Registered",
    "copy": "Added as a copy",
    "unchanged": "Registered already",
    "refused": "Refused",
    "unchecked": "Could not be read",
}
DIFFERENCES = {
    "changed": Label("Changed", "bad"),
    "missing": Label("Missing", "bad"),
    "untracked": Label("Added", "bad"),
    "unreadable": Label("Unreadable", "warn"),
}
JOB_STATES = {
    "queued": Label("Waiting", "quiet"),
    "running": Label("Running", "quiet"),
    "done": Label("Done", "good"),
    "failed": Label("Failed", "bad"),
    "cancelled": Label("Cancelled", "quiet"),
}
_CLOSED = {DISMISSED: Label("Dismissed", "quiet"), MENDED: Label("Closed", "quiet")}
# A job that is done may still have bad news.
JOB_OUTCOMES = {
    "damaged": Label("Found damage", "bad"),
    "inconclusive": Label("Inconclusive", "warn"),
    "unchecked": RESULTS["unchecked"],
    "refused": Label("Refused", "warn"),
    "partly": Label("Done in part", "warn"),
}
EVENTS = {
    "registered": "Registered",
    "copy": "A copy was added",
    "accepted": "A change was accepted",
    "moved": "Moved",
    "withdrawn": "Withdrawn",
    "rehashed": "Further checksums were added",
    "repaired": "A copy was repaired",
    "explained": "A mark was explained",
}
# Each step of a repair, before and after it is done.
REPAIR_STEPS = {
    "replace": ("Replace", "Replaced"),
    "restore": ("Restore", "Restored"),
    "set-aside": ("Set aside", "Set aside"),
    "make-folder": ("Make the folder", "Made the folder"),
}
JOB_KINDS = {
    "accept": "Accept a change",
    "accept-several": "Accept changes",
    "audit": "Audit",
    "deep-verify": "Check the whole catalog",
    "enrol": "Register a folder of packages",
    "plan-recovery": "Plan a recovery",
    "preserve": "Preserve a peer's catalog",
    "recover": "Recover the catalog",
    "register": "Register a package",
    "scrub": "Check what is held for peers",
    "seal": "Seal a snapshot",
    "send-message": "Send a message",
    "heartbeat": "Send the heartbeat",
    "timestamp": "Timestamp the token",
    "verify": "Check the catalog",
    "watch-peers": "Look for changes to replay",
    "keep-watch": "Keep watch",
    "withdraw": "Withdraw",
}
_FORMS = {
    "/package/accept": "Accept a change",
    "/package/withdraw": "Withdraw",
    "/recovery/start": "Start the recovery",
    "/repair/confirm": "Carry out the repair",
    "/selection/accept": "Accept the ticked changes",
}
_JOB_HEADLINES = {
    "queued": "Waiting for its turn",
    "running": "Working on it",
    "failed": "It did not succeed",
    "cancelled": "It was cancelled",
    "accepted": "The change was accepted",
    "partly": "Only some of the changes were accepted",
    DISMISSED: "It failed, and the failure was dismissed",
    MENDED: "It failed, and the catalog has been mended since",
    "withdrawn": "The withdrawal is on record",
    "unchanged": "There was nothing to change",
    "refused": "Nothing was changed",
    "unchecked": "It could not be read, so nothing was changed",
    "damaged": "Damage was found",
    "inconclusive": "Not everything could be reached",
    "ok": "No damage was found",
    "unwitnessed": "No damage was found",
}


def result_label(
    result: str, is_overdue: bool = False, is_on_record: bool = True, marks: Iterable[Mark] = ()
) -> Label:
    """The badge for an audit result.

    A pass is no longer shown as one once it is old, or the record behind it is in doubt.
    """
    if is_overdue and result in ("ok", "never"):
        return RESULTS["overdue"]
    if result == "ok" and is_as_found(marks):
        return Label("Unchanged, as found", "quiet")
    if result == "ok" and not is_on_record:
        return Label("Last seen intact", "quiet")
    return RESULTS.get(result, Label(result, "warn"))


def worst(labels: Iterable[Label]) -> Label:
    """The badge of a package, from those of its copies. With none, nothing is known of it."""
    return min(labels, key=lambda one: WORST_FIRST.index(one.tone), default=RESULTS["unchecked"])


def title_of(package_id: str, name: str) -> str:
    """What a list calls a package: its name, unless its id already ends with that."""
    return package_id if f"/{visible(package_id)}".endswith(f"/{visible(name)}") else name


def page_link(page: str) -> str:
    """The words of a concern's link to this page."""
    return _PAGE_LINKS.get(page.partition("?")[0].partition("#")[0], "Show more")


def form_title(address: str) -> str:
    """What the form that is sent to this address does."""
    path = address.partition("?")[0]
    return _FORMS.get(path) or path.strip("/").replace("/", ": ").capitalize()


def job_title(kind: str) -> str:
    """What the pages call a kind of job."""
    return JOB_KINDS.get(kind) or kind.replace("-", " ").capitalize()


def job_label(job: Job) -> Label:
    """A job's badge: its outcome if it has one, and otherwise its state."""
    if job.is_abandoned:
        return Label("Interrupted", "warn")
    if job.state == "running" and job.is_cancelling:
        return Label("Stopping", "quiet")
    if job.cause in _CLOSED:
        return _CLOSED[job.cause]
    if (job.result or {}).get("is_needed"):
        return Label("Plan ready", "quiet")
    if (job.result or {}).get("totals", {}).get("refused"):
        return Label("Some were refused", "warn")
    return JOB_OUTCOMES.get(_outcome(job), JOB_STATES[job.state])


def _outcome(job: Job) -> str:
    """What came of a job, in one word. A sync and a scrub give only counts and lists."""
    result = job.result or {}
    audited = result.get("audited", {})
    if any(result.get("rotted", {}).values()) or any(map(audited.get, FAULTS)):
        return "damaged"
    is_unread = audited.get("unchecked") or result.get("totals", {}).get("unchecked")
    return str(result.get("result", "inconclusive" if is_unread else job.state))


def job_headline(job: Job) -> str:
    """The heading over a job's result."""
    result = job.result or {}
    if job.is_abandoned:
        return "Its worker has stopped"
    if job.cause in _CLOSED:
        return _JOB_HEADLINES[job.cause]
    if job.kind == "accept-several" and result.get("result") == "accepted":
        return "The changes were accepted"
    if "is_needed" in result:
        return "What will happen" if result["is_needed"] else "No recovery is needed"
    if job.kind == "recover" and result:
        return "The catalog is recovered" if result["changed"] else "No recovery was needed"
    if job.kind == "seal" and result:
        return "The catalog is sealed"
    return _JOB_HEADLINES.get(_outcome(job), "It is done")


def page_to_start_anew(job: Job) -> tuple[str, dict[str, object]] | None:
    """Where to decide again, for a job that is never simply retried: a path and its query."""
    if job.kind == "recover":
        return "/recovery", {}
    if job.kind in ("accept", "withdraw"):
        return "/package", {"id": job.arguments["ids"][0]}
    return ("/packages", {"result": "damaged"}) if job.kind == "accept-several" else None


def repair_label(outcome: "Repaired", needs_review: bool, marks: Iterable[Mark]) -> Label:
    """The badge for one copy in a repair's plan or result."""
    if needs_review:
        return Label("Needs a review", "warn")
    if outcome.result == "planned":
        return Label("To do by hand", "warn") if outcome.plan.by_hand else Label("To mend", "quiet")
    if outcome.result == "refused":
        return Label("Mended in part" if outcome.was_written else "Not repaired", "bad")
    if outcome.result == "repaired":
        return Label("Repaired", "good")
    return result_label("ok", marks=marks)


def short_tokens(text: str) -> str:
    """The text with each token cut short, for a page that gives the whole one once."""
    return re.sub(r"\b(\d+:[0-9a-f]{12})[0-9a-f]{52}\b", r"\1…", text)


def peer_label(peer: PeerState, concern: str, latest: Token | None) -> Label:
    """The badge that says how well a peer keeps up with the catalog."""
    if concern:
        return Label("Needs a look", "warn")
    if peer.is_joining or peer.witnessed is None:
        return Label("Joining", "quiet")
    if latest is None:
        return Label("Answered", "quiet")
    if peer.witnessed == latest.number:
        is_copying = peer.role == "preserver" and peer.preserved != latest.number
        return Label("Copying", "quiet") if is_copying else Label("Up to date", "good")
    return Label("Behind" if peer.witnessed < latest.number else "Ahead of us", "warn")


def holding_label(held: ServedOrigin) -> Label:
    """The badge that says how well this site keeps up with an origin."""
    if held.problems:
        return Label("Needs a look", "warn")
    if held.snapshot is None:
        return Label("Nothing received yet", "quiet")
    return Label("Copying", "quiet") if held.lag else Label("Up to date", "good")


def summary(verdict: Verdict) -> str:
    """A copy's differences in words, as in "1 file changed, 2 files added.", then the cause."""
    counts = {"added" if kind == "untracked" else kind: n for kind, n in verdict.counts.items()}
    return replace(verdict, counts=counts).summary("browser")
