"""A peer that signs whatever suits it. It has its own key, and all that the site ever signed."""

from contextlib import closing

from msgspec.structs import replace

from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import load_seed
from icat_plugin.peers.protocol.messages import (
    REQUESTS,
    ChangedEntry,
    Changes,
    FailedReplay,
    PeerReply,
    Position,
    PreserverReply,
    Records,
    decode_body,
)
from icat_plugin.peers.protocol.statements import sign_receipt, sign_token
from icat_plugin.peers.protocol.transfer import cut_into_pieces
from icat_plugin.peers.serving.preserver import Preserver
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.format.changesets import encode_changes
from icat_plugin.treappad.format.records import KeyNote

LIES_TO_A_RECOVERY = ("extends the history under its own key", "sends bad data", "withholds data")
LIES = (
    *LIES_TO_A_RECOVERY,
    "holds nothing",
    "agrees with anything",
    "shows another signed token",
    "forges the site's signature",
    "confirms without replaying",
    "accuses the origin",
    "miscounts what it holds",
)


class Liar:
    def __init__(self, name, kinds, world, model):
        self._name, self._kinds, self._model = name, kinds, model
        self._world, self._chance = world, world.chance
        self._signer = Signer.load(self._world.peers[name])
        # The records and the change set of the history that it has made up, if it has.
        self._records, self._pieces = [], []

    def told(self, call, answer):
        """What it says in place of the true answer, or None to let that go."""
        request = decode_body(call.message.body, REQUESTS[call.action])
        kind = self._chance.choice(self._kinds)
        if call.action == "records":
            lie = self._about_records(kind, request, answer)
        elif call.action == "changes":
            lie = self._about_changes(kind, request, answer)
        else:
            truth = PeerReply(None, None, 0)
            if not answer.refusal:
                truth = decode_body(answer.message.body, PeerReply)
            lie = self._about_standing(kind, request, truth)
        if lie:
            self._world.log.note("lies", kind, self._name, call.action)
        return lie

    def _about_standing(self, kind, request, truth):
        chance, signed, local = self._chance, self._model.signed, self._model.local
        copy = truth.copy or PreserverReply(None, Position(1))
        match kind:
            case "holds nothing":
                return PeerReply(None, None, 0, copy=PreserverReply(None, Position(1)))
            case "agrees with anything":
                agreeable = [s for s in signed if local and s.token == local.token]
                return self._holding(getattr(request, "token", None) or _last(agreeable), truth)
            case "shows another signed token" if signed:
                return self._holding(chance.choice(signed), truth)
            case "forges the site's signature":
                made_up = Token(chance.randrange(8), chance.randbytes(32))
                key = Signer.load(self._world.origin).card.public_key
                return self._holding(replace(self._own_token(made_up), public_key=key), truth)
            case "extends the history under its own key" if truth.copy and truth.copy.confirmation:
                return self._holding(self._own_token(self._extended()), truth)
            case "confirms without replaying" if local:
                confirmation = self._receipt("preserved", local.token)
                return replace(truth, copy=replace(copy, confirmation=confirmation, failed=None))
            case "accuses the origin":
                number = chance.randrange(8)
                failed, claims = FailedReplay(number, "No."), [ChangedEntry(b"a", number, b"\x01")]
                return replace(truth, copy=replace(copy, failed=failed, differences=claims))
            case "miscounts what it holds":
                records, snapshot, offset = chance.choices([0, 1, 2, 3, 1 << 61], k=3)
                copy = replace(copy, wanted=Position(snapshot, offset))
                return replace(truth, records=records, copy=copy)
        return None

    def _about_records(self, kind, request, answer):
        if kind == "extends the history under its own key":
            return Records(self._records[request.first :])
        if kind == "sends bad data" and not answer.refusal:
            records = decode_body(answer.message.body, Records).records
            return Records([self._spoilt(record) for record in records])
        return Records([]) if kind == "withholds data" else None

    def _about_changes(self, kind, request, answer):
        if answer.refusal:
            return None
        truth, start = decode_body(answer.message.body, Changes), request.start
        if kind == "extends the history under its own key" and self._pieces:
            is_made_up = start.snapshot == self._pieces[0].snapshot
            return replace(truth, pieces=self._pieces) if is_made_up else None
        if kind == "sends bad data":
            other = list(cut_into_pieces(start, encode_changes([(b"planted", b"", False)])))
            spoilt = [replace(piece, data=self._spoilt(piece.data)) for piece in truth.pieces]
            return Changes(self._spoilt(truth.salt), self._chance.choice([other, spoilt]))
        return Changes(b"", []) if kind == "withholds data" else None

    def _extended(self):
        home = self._world.peers[self._name]
        folder = Preserver(Verifier(home, "origin")).copy_folder
        with closing(Pad(home.files.copy(), folder)) as pad:
            pad.write([(b"planted by a liar", b"", False)])
            number = pad.seal(0, [KeyNote(self._signer.card.public_key)]).number
            self._records = [record.encode() for record in pad.history.records()]
            self._pieces = list(
                cut_into_pieces(Position(number), encode_changes(pad.changes(number)))
            )
            return pad.token

    def _holding(self, signed, truth):
        if signed is None:
            return replace(truth, token=None, receipt=None, records=0)
        receipt = self._receipt("witnessed", signed.token)
        return replace(truth, token=signed, receipt=receipt, records=signed.snapshot + 1)

    def _receipt(self, kind, token):
        return sign_receipt(self._signer, kind, "origin", token, 0)

    def _own_token(self, token):
        return sign_token(Signer("origin", None, load_seed(self._world.peers[self._name])), token)

    def _spoilt(self, data):
        if not data or self._chance.random() < 0.5:
            return data
        place = self._chance.randrange(len(data))
        return data[:place] + bytes([data[place] ^ 2]) + data[place + 1 :]


def _last(items):
    return items[-1] if items else None
