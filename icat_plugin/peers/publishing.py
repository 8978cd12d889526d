"""Send a signed token to the verifiers, and change sets to the preservers."""

from collections.abc import Iterator, Mapping
from itertools import chain

from icat_plugin.peers.client import Client
from icat_plugin.peers.messages import Changes, Piece, Place, Preserve, Standing, Witness
from icat_plugin.peers.roster import Peer
from icat_plugin.peers.spool import cut_into_pieces, next_batch, next_records
from icat_plugin.peers.statements import sign_token
from icat_plugin.peers.surroundings import Absence
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.changesets import encode_changes


def send_token(
    client: Client, pad: Pad, token: Token, standings: Mapping[Peer, Standing]
) -> dict[Peer, Standing | Absence]:
    """Have each peer hold `token`, sending the records that it lacks. Gives their last replies."""
    replies: dict[Peer, Standing | Absence] = {}
    lacking = {peer: min(held.records, token.number + 1) for peer, held in standings.items()}
    deadline = client.clock() + client.settings.transfer_time
    while lacking:
        batches = {first: _witness(client, pad, token, first) for first in set(lacking.values())}
        requests = {peer: batches[first] for peer, first in lacking.items()}
        replies |= client.call_each(requests, Standing)
        lacking = {
            peer: reply.records
            for peer, request in requests.items()
            if isinstance(reply := replies[peer], Standing)
            and request.token.snapshot < reply.records <= token.number
            and client.clock() < deadline
        }
    return replies


def send_changes(
    client: Client, pad: Pad, token: Token, wanted: Mapping[Peer, Place]
) -> dict[Peer, Standing | Absence]:
    """Send each preserver what it lacks up to `token`, for as long as the settings allow."""
    replies: dict[Peer, Standing | Absence] = {}
    # Preservers that are at the same place share one reading of the catalog.
    streams: dict[Place, Iterator[Piece]] = {}
    deadline = None
    while wanted := {peer: at for peer, at in wanted.items() if at.snapshot <= token.number}:
        streams = {at: streams.get(at) or _pieces(pad, at, token) for at in set(wanted.values())}
        batches = {at: next_batch(stream) for at, stream in streams.items()}
        # Finding the place to resume at may take long, and must not use up all the time.
        deadline = deadline or client.clock() + client.settings.transfer_time
        sent = {peer: batches[at] for peer, at in wanted.items() if batches[at]}
        requests = {peer: Preserve(Changes(pad.salt, batch)) for peer, batch in sent.items()}
        replies |= client.call_each(requests, Standing)
        streams = {batch[-1].next_place: streams[at] for at, batch in batches.items() if batch}
        wanted = {
            peer: reply.copy.wanted
            for peer, batch in sent.items()
            if isinstance(reply := replies[peer], Standing)
            and reply.copy
            and reply.copy.wanted >= batch[-1].next_place
            and client.clock() < deadline
        }
    return replies


def _witness(client: Client, pad: Pad, token: Token, first: int) -> Witness:
    records = next_records(pad.history, first, token.number + 1)
    # A verifier stores nothing unsigned, so a long history goes in steps that are each signed.
    reached = pad.history.token(first + len(records) - 1)
    return Witness(sign_token(client.signer, reached), first, records)


def _pieces(pad: Pad, start: Place, token: Token) -> Iterator[Piece]:
    void = pad.history.void_ranges()
    later = map(Place, range(start.snapshot + 1, token.number + 1))
    for place in chain([start], later):
        if not any(place.snapshot in lost for lost in void):
            yield from cut_into_pieces(place, encode_changes(pad.changes(place.snapshot)))
