from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from icat_admin.commands._options import bucket_options, confirm, role_option, yes_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY, format_date

if TYPE_CHECKING:
    from icat_plugin.buckets.settings import Bucket
    from icat_plugin.peers.identity.roster import Role

_NONE = "No bucket is enrolled."
_LONGEST_DAYS = 36_500


@click.group("bucket")
def command() -> None:
    """Protect the catalog with a locked S3 bucket.

    A bucket with S3 Object Lock lets nobody change or delete what it holds, until the lock ends.
    """


@command.command("add")
@click.argument("address", metavar="s3://BUCKET/PREFIX")
@role_option
@bucket_options
@click.option(
    "--replace",
    is_flag=True,
    help="Start a new series of tokens from this catalog and key. The bucket's old tokens "
    "then no longer count.",
)
@yes_option
@reporting
def add(
    home: Home,
    address: str,
    role: "Role",
    endpoint: str,
    profile: str,
    ca_file: str,
    replace: bool,
    yes: bool,
) -> Outcome:
    """Test a bucket's lock, and start to rely on it.

    ICAT stores the catalog's token there, now and at every seal.
    """
    from icat_admin.progress import step_progress
    from icat_admin.summaries import warning_lines
    from icat_plugin.bucket_enrolment import add_bucket, locate_for

    location = locate_for(home, address, endpoint, profile, ca_file)
    with step_progress("Checking and storing") as progress:
        enrolled = add_bucket(
            home,
            location,
            role,
            lambda lines: confirm(lines, "Enrol the bucket?", yes),
            is_replacing=replace,
            progress=progress,
        )
    bucket = enrolled.bucket
    lines = [
        f"{bucket.address} refused to delete a locked object, and is now a {role} of this site.",
        f"It holds the token {bucket.pin}.",
    ]
    if role == "preserver":
        lines.append(
            "Print the output of `icat peer card`, and keep it away from this machine, with the "
            "bucket's address. A new machine needs both to recover the catalog."
        )
    data = _fields(home, bucket) | {"token": bucket.pin, "warnings": enrolled.warnings}
    return Outcome(data, [*lines, *warning_lines(enrolled.warnings)])


@command.command("list")
@reporting
def list_buckets(home: Home) -> Outcome:
    """Show the buckets, and what each last held.

    It contacts none of them.
    """
    from icat_plugin.buckets.settings import load_buckets

    buckets = [_fields(home, bucket) for bucket in load_buckets(home)]
    lines = [line for bucket in buckets for line in _describe(bucket)]
    return Outcome({"buckets": buckets}, lines or [f"{_NONE} See `icat bucket add`."])


@command.command("remove")
@click.argument("address", metavar="s3://BUCKET/PREFIX")
@reporting
def remove(home: Home, address: str) -> Outcome:
    """Stop relying on a bucket. What it holds stays there."""
    from icat_plugin.bucket_enrolment import remove_bucket

    remove_bucket(home, address)
    line = f"No longer relying on {address}. Its objects can be deleted once their locks end."
    return Outcome({"address": address}, [line])


@command.command("extend")
@click.argument("address", metavar="[s3://BUCKET/PREFIX]", required=False)
@click.option(
    "--days",
    metavar="N",
    type=click.IntRange(1, _LONGEST_DAYS),
    help="How long from now the locks should last. Default: as long as the bucket locks a "
    "new object.",
)
@reporting
def extend(home: Home, address: str | None, days: int | None) -> Outcome:
    """Renew the locks in one bucket, or in all.

    Nobody can shorten a lock afterwards.
    """
    from icat_admin.progress import step_progress
    from icat_plugin.bucket_enrolment import extend_locks
    from icat_plugin.buckets.settings import find_bucket, load_buckets

    if not (buckets := [find_bucket(home, address)] if address else load_buckets(home)):
        raise UsageError(_NONE, "See `icat bucket add`.")
    for bucket in buckets:
        with step_progress("Extending") as progress:
            extend_locks(home, bucket, days and days * DAY, progress)
    extended = [_fields(home, bucket) for bucket in buckets]
    return Outcome({"buckets": extended}, [line for one in extended for line in _describe(one)])


def _fields(home: Home, bucket: "Bucket") -> dict[str, Any]:
    from icat_plugin.buckets.known import load_state

    state = load_state(home, bucket)
    return {
        "address": bucket.address,
        "role": bucket.role,
        "endpoint": bucket.location.endpoint or None,
        "fingerprint": bucket.card.fingerprint,
        "held": state.held,
        "held_until": state.held_until,
        "restorable": state.restorable if state.restorable_until else None,
        "restorable_until": state.restorable_until,
        "heard_at": state.heard_at,
        "problem": state.failure or state.refusal,
    }


def _describe(bucket: dict[str, Any]) -> Iterator[str]:
    yield f"{bucket['address']} ({bucket['role']}) at {bucket['endpoint'] or 'Amazon S3'}"
    for field, verb in (("held", "Holds the token of"), ("restorable", "Can restore up to")):
        if until := bucket[f"{field}_until"]:
            yield f"  {verb} snapshot {bucket[field]}, locked until {format_date(until)}."
    if bucket["problem"]:
        yield f"  Concern: {bucket['problem']}"
