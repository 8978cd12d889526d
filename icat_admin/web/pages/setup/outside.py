"""Check what is entered for a pin, a bucket or a peer, and give the command that sets it up."""

import re
import shlex

import msgspec
from starlette.responses import Response

from icat_admin.web.pages.downloads import attachment, file_name
from icat_admin.web.pages.setup.lines import command
from icat_admin.web.pages.setup.settings import Checked, checking_page
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.enrolment import check_is_another_site
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Role, load_roster
from icat_plugin.peers.identity.site import Card, card_bytes, parse_card, set_up_site
from icat_plugin.pin import configuration_concern
from tasks.alerts.look import Look

_AMAZON = "https://s3.amazonaws.com"


def pin(visit: Visit) -> Response:
    """The page that says whether the catalog can be pinned, and how."""
    with Look(visit.home) as look:
        catalog, facts = look.facts.of("catalog"), look.facts.of("pin")
    return visit.page(
        "setup_pin.html",
        catalog=catalog,
        pin=facts,
        exposed=configuration_concern(visit.home),
        command=command(visit.home, "pin"),
    )


def bucket(visit: Visit) -> Response:
    """The form for a locked bucket."""
    return checking_page(visit, "setup_bucket.html", _check_bucket)


def peer(visit: Visit) -> Response:
    """The page on which two sites exchange cards."""
    return checking_page(visit, "setup_peer.html", _check_peer, own=_own_card(visit.home))


def card(visit: Visit) -> Response:
    """Send this site's card. It holds no secret."""
    content, name = card_bytes(_own_card(visit.home)), file_name(visit, ["card"], ".json")
    return attachment(name, "application/json", lambda file: file.write(content))


def _own_card(home: Home) -> Card:
    set_up_site(home)
    return Signer.load(home).card


def _check_bucket(home: Home, given: dict[str, str]) -> Checked:
    from icat_plugin.bucket_enrolment import locate_for

    options = {name: given[name] for name in ("endpoint", "profile") if given.get(name)}
    if not all(text.isprintable() for text in (given.get("address", ""), *options.values())):
        raise UsageError("A field has a character that cannot be seen.", "Type it again.")
    # With an endpoint, this only reads the text. The server contacts nothing that was typed.
    address = locate_for(home, given.get("address", ""), options.get("endpoint", _AMAZON)).address
    remarks = [
        "The bucket was not contacted. The command proves its lock, and asks before it enrols it.",
        "It needs the bucket's credentials in the usual AWS variables or files.",
    ]
    if exposed := configuration_concern(home):
        remarks.append(f"{exposed.message} {exposed.hint}")
    further = (f"--{name}={text}" for name, text in options.items())
    return Checked(
        [command(home, "bucket", "add", address, "--role", _role(given), *further)], remarks
    )


def _check_peer(home: Home, given: dict[str, str]) -> Checked:
    sent = given.get("upload") or given.get("card", "")
    theirs = parse_card(sent.encode(errors="surrogateescape"))
    # An upload stays in the form, so that a mistake elsewhere does not lose it.
    given["card"] = card_bytes(theirs).decode()
    check_is_another_site(home, theirs)
    role, roster, is_origin = _role(given), load_roster(home), given.get("relation") == "origin"
    if is_origin:
        before, said = roster.origin(theirs.name), f"This site will be a {role} for {theirs.name}."
        roster.with_origin(theirs, role)
    else:
        before, said = roster.peer(theirs.name), f"{theirs.name} will be a {role} of this site."
        roster.with_peer(theirs, role, is_witnessed=False)
    remarks = [said, _compare(theirs, given.get("fingerprint", ""))]
    if before and before.card.public_key != theirs.public_key:
        if not given.get("fingerprint"):
            raise UsageError(
                f"This card would replace the key of {theirs.name}.",
                "Ask its administrator for the new fingerprint by another channel, and enter it.",
            )
        remarks.append(f"This replaces its key {before.card.fingerprint}.")
    text = shlex.quote(msgspec.json.encode(theirs).decode())
    enrol = command(home, "peer", "accept" if is_origin else "add", "-", "--role", role)
    lines = [f"printf '%s' {text} | {enrol}"]
    if not is_origin:
        remarks.append("Once they have accepted our card, seal to bring them up to date.")
    return Checked(lines, remarks)


def _compare(theirs: Card, heard: str) -> str:
    if not heard:
        return (
            f"The card's fingerprint is {theirs.fingerprint}. It was not compared, so confirm it "
            "with their administrator by another channel first."
        )
    if re.sub(r"[\W_]", "", heard).lower() != theirs.fingerprint.replace("-", ""):
        raise UsageError(
            f"The fingerprints differ: the card of {theirs.name} has {theirs.fingerprint}.",
            "If you typed it rightly, the card may be forged. Ask for it again.",
        )
    return f"The fingerprints match: {theirs.fingerprint}."


def _role(given: dict[str, str]) -> Role:
    return "preserver" if given.get("role") == "preserver" else "verifier"


VIEWS = [
    View("GET", "/setup/pin", pin, Needs.ADMINISTRATOR),
    View("GET", "/setup/bucket", bucket, Needs.ADMINISTRATOR),
    View("POST", "/setup/bucket", bucket, Needs.ADMINISTRATOR),
    View("GET", "/setup/peer", peer, Needs.ADMINISTRATOR),
    View("POST", "/setup/peer", peer, Needs.ADMINISTRATOR),
    View("GET", "/peers/card", card, Needs.LOGIN),
]
