from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from icat_admin.commands._options import expect_option, read_card
from icat_admin.output import Outcome, reporting_unchecked, tampering
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from bagit_hooks.evidence.vouching import Conclusion
    from icat_plugin.treappad import Token

_CONCLUSIONS = {
    "ok": "The evidence is valid, and what you brought from elsewhere confirms it.",
    "unwitnessed": "The evidence is consistent, but vouches only for itself.",
    "damaged": "DAMAGED: the bag is not the package that the evidence describes.",
    "inconclusive": "Inconclusive: the evidence is consistent, but cannot answer all you asked.",
}


@click.command("check-proof")
@click.argument("evidence", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--bag",
    metavar="PATH",
    type=click.Path(path_type=Path, readable=False),
    help="Also check this copy of the package.",
)
@expect_option
@click.option(
    "--card",
    "card_files",
    metavar="FILE",
    multiple=True,
    type=click.File("rb"),
    help="A verifier's card, which you got from that verifier. May be repeated.",
)
@click.option(
    "--timestamp-root",
    "roots",
    metavar="PEM",
    multiple=True,
    type=click.Path(path_type=Path, readable=False),
    help="The root certificate of a timestamp authority that you trust. May be repeated.",
)
@reporting_unchecked
def command(
    _home: Home,
    evidence: Path,
    bag: Path | None,
    expect: "Token | None",
    card_files: tuple[BinaryIO, ...],
    roots: tuple[Path, ...],
) -> Outcome:
    """Check evidence that `icat prove` wrote.

    DIR is the evidence. The check needs no home and no network. A forger could make evidence that
    is consistent, so also give a token or a verifier's card that you got from elsewhere.
    """
    from bagit_hooks.evidence.inspection import check_proof
    from icat_admin.progress import byte_progress

    cards = [read_card(file) for file in card_files]
    try:
        with byte_progress("Reading") as progress:
            found = check_proof(
                evidence,
                bag=bag,
                expect=expect,
                cards=cards,
                timestamp_roots=roots,
                progress=progress,
            )
    except TamperedError as error:
        return tampering(error, result="tampered")
    return Outcome(_as_json(found), _lines(found), found.exit_code)


def _as_json(found: "Conclusion") -> dict[str, Any]:
    from icat_plugin.base.times import format_utc

    verdict = found.verdict
    receipts = [
        {
            "signer": receipt.signer,
            "key": card.fingerprint,
            "token": str(receipt.token),
            "time": format_utc(receipt.time),
            "confirmed": receipt in found.confirmed,
        }
        for receipt, card in found.receipts.items()
    ]
    return {
        "result": found.result,
        **found.statement.as_json(),
        "bag": {"result": verdict.result, **verdict.as_json()} if verdict else None,
        "receipts": receipts,
        "timestamps": [
            {"time": format_utc(one.time), "authority": one.authority, "token": str(one.token)}
            for one in found.timestamps
        ],
        "shown": found.shown,
        "not_shown": found.not_shown,
        "notes": found.notes,
    }


def _lines(found: "Conclusion") -> Iterator[str]:
    from icat_admin.summaries import verdict_lines

    yield _CONCLUSIONS[found.result]
    if found.verdict:
        yield from verdict_lines(found.verdict)
    yield f"Token: {found.statement.token}"
    sections = {"Shown": found.shown, "Not shown": found.not_shown, "Also on record": found.notes}
    for title, sentences in sections.items():
        if sentences:
            yield from ("", f"{title}:", *(f"  - {sentence}" for sentence in sentences))
