"""Keep what a check has found wrong with the catalog, until a check that sees as much passes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from icat_plugin.base.errors import ContradictedError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.concerns import Concern, end_concern, keep_concern, kept_concerns
from icat_plugin.treappad import History, Token

CATALOG_DAMAGED = "catalog_damaged"
CATALOG_CONTRADICTED = "catalog_contradicted"
TOKEN_CONTRADICTED = "token_contradicted"
BUCKET_CONTRADICTED = "bucket_contradicted"
CATALOG_CODES = (CATALOG_DAMAGED, CATALOG_CONTRADICTED, TOKEN_CONTRADICTED, BUCKET_CONTRADICTED)

FORGED_OR_OLD = "The catalog was forged, rolled back or restored from an old backup."


def how_it_differs(history: History, token: Token) -> str:
    """Why the history does not extend a token, worded to follow "the catalog"."""
    if token.number >= len(history):
        return f"ends at snapshot {len(history) - 1}"
    return "has a different token for that snapshot"


def unagreed_loss(subject: str, losses: Mapping[Token, str]) -> str:
    """The sentences for loss records that no administrator has acknowledged."""
    return (
        f"{subject} declares some snapshots lost, and no administrator here has agreed to that. "
        + " ".join(losses.values())
    )


def damage_concern(cause: str) -> Concern:
    """The concern about a catalog that fails a check of its own bytes."""
    hint = "Run `icat recover`, or restore a backup and then run `icat verify --deep`."
    title = "The catalog is damaged or gone"
    return Concern(CATALOG_DAMAGED, "damage", title, cause, hint, page="/recovery")


def contradiction_concern(cause: str, hint: str = "Run `icat recover`.") -> Concern:
    """The concern about a catalog that is not the one that its peers witnessed."""
    title = "The catalog is not the one that was witnessed"
    return Concern(CATALOG_CONTRADICTED, "damage", title, cause, hint, page="/recovery")


def bucket_contradiction_concern(address: str, cause: str) -> Concern:
    """The concern about a catalog that is not the one whose tokens a locked bucket holds."""
    title = "The catalog is not the one in the locked bucket"
    hint = (
        "Run `icat recover`. If you know that this catalog is the right one, run "
        "`icat bucket add` with --replace instead."
    )
    return Concern(BUCKET_CONTRADICTED, "damage", title, cause, hint, address, page="/recovery")


def token_concern(token: Token, cause: str, hint: str) -> Concern:
    """The concern about a catalog that does not extend a token that was given, or pinned."""
    title = "The catalog contradicts a token that was kept elsewhere"
    return Concern(TOKEN_CONTRADICTED, "damage", title, cause, hint, str(token), page="/recovery")


@contextmanager
def keeping_damage(home: Home) -> Iterator[None]:
    """Keep the concern if the block finds the catalog damaged. Only a deep verify ends it."""
    try:
        yield
    except ContradictedError:
        raise  # Kept where it was found, since other evidence ends it.
    except TamperedError as error:
        keep_concern(home, damage_concern(error.message))
        raise


@contextmanager
def keeping_contradiction(home: Home, expected: Token) -> Iterator[None]:
    """Keep the concern if the block finds that the catalog does not extend this token."""
    try:
        yield
    except ContradictedError as error:
        hint = (
            "Run `icat recover`, or restore a newer backup and run `icat verify`. If the token was "
            "wrong, or you accept the loss, run `icat verify --deep --expect` with the catalog's "
            "present token."
        )
        keep_concern(home, token_concern(expected, error.message, hint))
        raise


def end_contradictions(home: Home, history: History, *, is_accepted: bool) -> None:
    """End the concern about each token that the history now extends, or all if it `is_accepted`."""
    for concern in kept_concerns(home, TOKEN_CONTRADICTED):
        with suppress(UsageError):
            token = Token.parse(concern.subject)
            if is_accepted or (history.extends(token) and not history.is_void(token.number)):
                end_concern(home, concern.code, concern.subject)
