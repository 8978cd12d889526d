"""What is fuzzed. Each `check` takes any bytes, and raises only if it has found a fault.

Refusing with an error of our own is no fault. Accepting something untrue is one. The first byte
of an input usually picks what the rest is taken for.
"""

import encodings
import pkgutil
import zlib
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache
from hashlib import sha256
from typing import NamedTuple

import msgspec

from bagit_hooks.reading import read_stream
from icat_plugin.base.errors import IcatError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import card_bytes, parse_card
from icat_plugin.peers.protocol import messages
from icat_plugin.peers.protocol.messages import (
    Changes,
    PeerReply,
    Records,
    decode_body,
    enclose,
    parse_envelope,
)
from icat_plugin.peers.protocol.transfer import inflate
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import check_deep, check_recent
from icat_plugin.treappad.format import proofs, skiplist
from icat_plugin.treappad.format.changesets import decode_changes, encode_changes
from icat_plugin.treappad.format.records import KeyNote
from icat_plugin.treappad.head import JournalEnd, write_head
from icat_plugin.treappad.pad import first_record
from tests.support.bags import make_bag, tar_bytes, under
from tests.support.pads import SALT, TIME, sealed
from tests.support.sites import card_of
from tests.torture.disk import Disk
from tests.torture.sites import ROOT, copied, established, pad_of, values

FIRST = {key: key.upper() for key in (b"ash", b"birch", b"cedar", b"elder", b"fir", b"oak")}
SECOND = FIRST | {b"birch": b"BIRCH+", b"damson": b"DAMSON", b"yew": b"y" * 400}
LOW, HIGH = b"c", b"f"


class Parser(NamedTuple):
    check: Callable[[bytes], None]
    samples: Callable[[], list[bytes]]
    # Changes an input so that it stays well formed, where coverage cannot guide the fuzzer.
    edit: Callable | None = None


def _picked(options, data):
    return options[data[0] % len(options) if data else 0], data[1:]


def _numbered(samples):
    return [bytes([number]) + sample for number, sample in enumerate(samples)]


@cache
def _catalog(skip=1):
    home = Home(ROOT, Disk())
    first = first_record("Example", SALT, TIME)
    with closing(Pad.create(home.files, home.catalog, first, SALT, skip)) as pad:
        sealed(pad, *FIRST)
        later = (b"birch", b"+", True), b"damson", (b"yew", SECOND[b"yew"])
        sealed(pad, *later, notes=[KeyNote(bytes(32))])
        pad.write([(b"pine", b"pending", False)])
    return home


@cache
def _sound():
    return Pad(_catalog().files, _catalog().catalog)


_FILES = [(skip, "tree-0001") for skip in (0, 1, 3, 6)]
_FILES += [(1, name) for name in ("head", "roots", "index", "records", "pending-3")]


def _plant(home, name, data):
    """As an intruder would, with every mere checksum made to fit."""
    if name == "head":
        data = data[:-32] + sha256(data[:-32]).digest()
    elif name == "roots":
        slots = (data[start : start + 57] for start in range(0, len(data), 61))
        data = b"".join(slot + zlib.crc32(slot).to_bytes(4) for slot in slots)
    elif name == "pending-3":
        end = JournalEnd(len(data), 1, zlib.crc32(data))
        write_head(home.files, home.catalog, replace(_sound().head, journal=end))
    home.files.put(home.catalog / name, data)


def check_segments(data):
    (skip, name), content = _picked(_FILES, data)
    home = copied(_catalog(skip))
    _plant(home, name, content)
    with suppress(IcatError), pad_of(home) as pad:
        if not pad.history.extends(_sound().token):
            return
        for number, truth in ((1, FIRST), (2, SECOND)):
            with suppress(IcatError):
                assert values(pad.tree(number).scan()) == truth
            with suppress(IcatError):
                for key in (b"absent", *SECOND):
                    entry = pad.tree(number).get(key)
                    assert (entry and entry.value) == truth.get(key)
        with suppress(IcatError):
            check_recent(pad)
            check_deep(pad)
        sealed(pad, b"larch")
        grown = values(pad.tree().scan())
        assert all(grown[key].startswith(value) for key, value in SECOND.items())


def _segment_samples():
    stored = ((_catalog(skip), name) for skip, name in _FILES)
    return _numbered(home.files.read_bytes(home.catalog / name, 1 << 20) for home, name in stored)


def _check_members(proof, pad):
    assert values(proofs.check_members(proof, pad.tree().root)).items() <= SECOND.items()


def _check_range(proof, pad):
    shown = values(proofs.check_range(proof, pad.tree().root, LOW, HIGH))
    assert shown == {key: value for key, value in SECOND.items() if LOW <= key < HIGH}


def _check_record(data, pad):
    token, _, proof = data.partition(b" ")
    record = skiplist.check_record(proof, token := Token.parse(token.decode("latin-1")))
    assert token != pad.token or record == pad.history.record(record.number)


def _check_extension(data, pad):
    older, newer, proof = [*data.split(b" ", 2), b"", b""][:3]
    older, newer = (Token.parse(token.decode("latin-1")) for token in (older, newer))
    skiplist.check_extension(proof, older, newer)
    assert newer != pad.token or older == pad.history.token(older.number)


def check_proofs(data):
    check, proof = _picked([_check_members, _check_range, _check_record, _check_extension], data)
    with suppress(TamperedError, UsageError):
        check(proof, _sound())


def _proof_samples():
    pad = _sound()
    tree, history = pad.tree(), pad.history
    return _numbered(
        [
            tree.prove_members(b"birch"),
            tree.prove_range(LOW, HIGH),
            f"{pad.token} ".encode() + history.prove_record(2),
            f"{history.token(1)} {pad.token} ".encode() + history.prove_extension(1),
        ]
    )


@cache
def _copy_at_one():
    home, history = Home(ROOT, Disk()), _sound().history
    with closing(Pad.create(home.files, home.catalog, history.record(0), SALT)) as pad:
        pad.replay(history.record(1), _sound().changes(1))
    return home


def check_change_sets(data):
    (is_packed, cut), rest = _picked([(p, c) for c in (1 << 20, 7) for p in (False, True)], data)
    blocks = [rest[start : start + cut] for start in range(0, len(rest), cut)]
    with suppress(TamperedError, UsageError):
        changes = list(decode_changes(inflate(blocks) if is_packed else blocks))
        plain = zlib.decompress(rest) if is_packed else rest
        assert b"".join(encode_changes(changes)) == plain
        with pad_of(copied(_copy_at_one())) as pad:
            pad.replay(_sound().history.record(2), changes)
            assert changes == list(_sound().changes(2))


def _change_set_samples():
    plain = b"".join(encode_changes(_sound().changes(2)))
    return _numbered([plain, zlib.compress(plain)] * 2)


@cache
def _one_snapshot_behind():
    sites = established().copy()
    with sites.without("anna"):
        sites.seal(b"elder")
    return sites


def _check_request(action, body):
    """The origin's key signs anything at all. The peer must answer, and may not go back."""
    decode_body(body, messages.REQUESTS[action])
    sites = _one_snapshot_behind().copy()
    request = enclose(
        Signer.load(sites.origin), "anna", action, body, nonce=bytes(16), time=sites.now
    )
    assert sites.deliver("anna", action, request).message
    sites.work()
    assert sites.held_by("anna").snapshot in (2, 3)


def _check_reply(kind, body):
    """One peer of four signs anything at all. That may neither alarm nor stop the origin."""
    decode_body(body, kind)
    sites, lie = _one_snapshot_behind().copy(), msgspec.Raw(body)
    sites.lies["anna"] = lambda _, reply: lie if isinstance(reply, kind) else reply
    try:
        if kind is PeerReply:
            assert sites.verify().result == "ok"
            assert not sites.seal(work=False).inconclusive
        else:
            sites.lose_catalog()
            assert sites.recover().token == sites.signed[-1]
    except IcatError as error:
        raise AssertionError("One liar was enough.") from error


def _check_head(_, head):
    parse_envelope(head)
    sites = established().copy()
    answer = sites.deliver("anna", "ask", _genuine_ask()._replace(head=head))
    assert answer.refusal or parse_envelope(head) == parse_envelope(_genuine_ask().head)


@cache
def _genuine_ask():
    sites = established()
    signer = Signer.load(sites.origin)
    return enclose(signer, "anna", "ask", b"\x80", nonce=bytes(16), time=sites.now)


_MESSAGES = [(_check_head, None), *((_check_request, action) for action in messages.REQUESTS)]
_MESSAGES += [(_check_reply, kind) for kind in (PeerReply, Records, Changes)]


def check_messages(data):
    (check, kind), rest = _picked(_MESSAGES, data)
    with suppress(TamperedError, UsageError):
        check(kind, rest)


def _message_samples():
    sites, replies = _one_snapshot_behind().copy(), {}
    sites.seal()
    sites.lose_catalog()
    sites.lies["anna"] = lambda _, reply: replies.update({type(reply): reply}) or reply
    sites.recover()
    bodies = {call.action: call.message.body for call in sites.calls if call.card.name == "anna"}
    bodies |= {kind: messages.encode_body(reply) for kind, reply in replies.items()}
    return _numbered([_genuine_ask().head, *(bodies[kind] for _, kind in _MESSAGES[1:])])


_ODD_VALUES = [None, True, False, 0, 1, 2, 3, 4, 1 << 31, 1 << 32, (1 << 62) - 1, "", b"", [], {}]


def _edit_message(data, chance, of_bytes):
    """Change one field of a MessagePack body, whose decoder is compiled and so opaque."""

    def edited(value):
        if isinstance(value, dict | list) and value and chance.random() < 0.9:
            place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
            if isinstance(value, list) and chance.random() < 0.2:
                value[place : place + 1] = [value[place]] * chance.choice([0, 2])
            else:
                value[place] = edited(value[place])
            return value
        if isinstance(value, bytes) and value and chance.random() < 0.8:
            return of_bytes(value)
        return chance.choice(_ODD_VALUES)

    with suppress(msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError):
        return data[:1] + msgspec.msgpack.encode(edited(msgspec.msgpack.decode(data[1:])))


def check_cards(data):
    try:
        card = parse_card(data)
    except UsageError:
        return
    assert card.name.isprintable()
    assert parse_card(card_bytes(card)) == card


def _card_samples():
    text = card_bytes(card_of(established().peers["anna"])).decode()
    local = text.replace("https://anna.example", "http://[::1]:8080/icat")
    return [text.encode(), local.encode("utf-8-sig"), text.replace("\n", "\r\n").encode("utf-16")]


_BAG = make_bag({"data/é.txt": b"1", "data/a%b": b"22"}, algorithms=("md5",))
_BAG = {path: data for path, data in _BAG.items() if not path.startswith("tag")}
_TAG_FILES = {
    **{path: data for path, data in _BAG.items() if not path.startswith("data/")},
    "tagmanifest-md5.txt": b"0" * 32 + b" *./bagit.txt\r\n",
    "fetch.txt": b"https://example.org/a 2 data/a%25b\n",
}
_ENCODINGS = ["utf-8", *sorted(module.name for module in pkgutil.iter_modules(encodings.__path__))]


def check_tag_files(data):
    path, rest = _picked(list(_TAG_FILES), data)
    encoding, rest = _picked(_ENCODINGS, rest)
    version, content = _picked(["1.0", "0.97"], rest)
    declaration = f"BagIt-Version: {version}\nTag-File-Character-Encoding: {encoding}\n"
    tree = _BAG | {"bagit.txt": declaration.encode(), path: content}
    # A bad bag raises nothing at all.
    with read_stream([tar_bytes(under("bag", tree))], "bag.tar") as reading:
        assert len(reading.files) == len(tree)
        assert all(map(str, reading.faults + reading.warnings))
        if path == "manifest-md5.txt" and len(content) < 64:
            assert reading.faults


PARSERS = {
    "cards": Parser(check_cards, _card_samples),
    "change-sets": Parser(check_change_sets, _change_set_samples),
    "tag-files": Parser(
        check_tag_files, lambda: _numbered(b"\0\0" + data for data in _TAG_FILES.values())
    ),
    "proofs": Parser(check_proofs, _proof_samples),
    "segments": Parser(check_segments, _segment_samples),
    "messages": Parser(check_messages, _message_samples, _edit_message),
}
