"""Check ICAT evidence, of format 1 or 2, with Python's standard library alone.

If this file came with the evidence, read it or fetch it separately before you trust it. Start at
`main` and `check_evidence`. A number before a colon, as in "3:", is a section of SPECIFICATION.txt.
Exit codes: 0 it holds, 1 it does not, 3 no answer.
"""

import sys

if __name__ == "__main__" and not sys.flags.isolated:
    del sys.path[0]  # Or a hashlib.py that was planted beside this file would be imported.

import argparse
import hashlib
import io
import json
import os
import struct
import time
from base64 import b64decode, b64encode
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

Json = dict[str, Any]
Entries = dict[bytes, list[tuple[int, bytes]]]  # Each key's parts, as (snapshot, value).

ALGORITHMS = {"md5", "sha1", "blake2b", "blake2s"}
ALGORITHMS |= {f"{name}{bits}" for name in ("sha", "sha3_") for bits in (224, 256, 384, 512)}
FIRST_KINDS = ("registered", "copy", "accepted", "moved", "withdrawn", "rehashed")
SHOWN = ("who", "reason", "version", "place", "old_place", "algorithm", "explains", "marks")
EVENT: Json = {**dict.fromkeys(("kind", "root", *SHOWN), ""), "version": 0, "marks": []}
VERSION: Json = {"files": -1, "bytes": -1, "algorithms": [], "list_digest": "", "ignore": []}
RECEIPT = ("origin", "snapshot", "authenticator", "kind", "signer", "time", "signature", "version")
LOSSLESS = "surrogateescape"  # 1: names as text, with no byte lost.
P, ORDER = 2**255 - 19, 2**252 + 27742317777372353535851937790883648493
D = -121665 * pow(121666, -1, P) % P


class NoAnswerError(Exception):
    """The evidence is not shown to be false, but cannot answer what was asked."""


def need(condition: object, fault: str) -> None:
    """Refuse the evidence unless the condition holds."""
    if not condition:
        raise ValueError(fault)


def known(version: Any, newest: int = 1) -> None:
    """Refuse a version that does not exist, and give no answer for a later one."""
    if type(version) is int and version > newest:
        raise NoAnswerError("it is of a later format than this checker knows")
    need(type(version) is int and version >= 1, "a format version is missing")


def digest(*pieces: bytes) -> bytes:
    """SHA-256 of the pieces, joined."""
    return hashlib.sha256(b"".join(pieces)).digest()


def take(stream: io.BytesIO, layout: str) -> Any:
    """The next big-endian fields. Raises if the stream is cut short."""
    return struct.unpack(">" + layout, stream.read(struct.calcsize(">" + layout)))


def utc(seconds: int) -> str:
    """A time as the evidence writes it."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def read_history(data: bytes, token: str) -> tuple[list[str], dict[int, Json], list[Json]]:
    """3: every snapshot's token, the opened records, and those with notes, oldest first."""
    stream, hashes, opened, records = io.BytesIO(data), list[bytes](), {}, dict[int, Json]()
    known(*take(stream, "B"))
    while tag := stream.read(1):
        number = len(hashes)
        need(tag in b"\0\1", "the history is malformed")
        if tag == b"\1":
            (opened[number],) = take(stream, f"{take(stream, 'I')[0]}s")
        own = digest(b"\5", opened[number]) if tag == b"\1" else take(stream, "32s")[0]
        links = [hashes[number - 2**k] for k in range((number & -number).bit_length())]
        hashes.append(digest(b"\6", struct.pack(">I", number), own, *links))
    tokens = [f"{number}:{value.hex()}" for number, value in enumerate(hashes)]
    need(tokens[-1] == token, "the history does not lead to the token")
    for number, raw in opened.items():
        known(raw[0], 2)
        record = io.BytesIO(raw[1:])
        claimed, seconds = take(record, "IQ")
        trees = take(record, "B")[0] if raw[0] == 2 else 1
        root, _, last, size = take(record, f"{32 * trees}sQII")
        body = record.read()
        need(claimed == number and size == len(body) and last < max(1, number), "a bad record")
        need(raw[0] == 1 or 2 <= trees <= 64, "a bad record")
        need(not number or len(root) == len(records[0]["root"]), "the number of trees changes")
        notes = json.loads(body or "[]")
        if not {note["kind"] for note in notes} <= {"site", "key", "peers", "fork", "loss"}:
            raise NoAnswerError("a record has a note of a later release")
        records[number] = {"n": number, "time": seconds, "root": root, "last": last, "notes": notes}
    noted = [records[len(tokens) - 1]]
    while noted[0]["n"]:
        noted.insert(0, records[noted[0]["last"]])
    return tokens, records, noted


def read_proof(data: bytes, root: bytes, low: bytes, high: bytes) -> Entries:
    """4: the entries that a proof shows, which must all lie from `low` up to `high`."""
    stream, entries, trees = io.BytesIO(data), Entries(), len(root) // 32

    def subtree(depth: int) -> Any:
        tag = stream.read(1)
        if tag == b"\2" and depth < 256:
            return digest(b"\2", subtree(depth + 1), entry(), subtree(depth + 1))
        need(tag in (b"\0", b"\1"), "a proof is malformed")
        return take(stream, "32s")[0] if tag == b"\1" else bytes(32)

    def entry() -> Any:
        if (tag := stream.read(1)) == b"\3":
            return take(stream, "32s")[0]
        size, count = take(stream, "HB")
        (key,), hashed = take(stream, f"{size}s"), b""
        need(tag == b"\4" and count and key > next(reversed(entries), b""), "a proof is malformed")
        need(low <= key < high, "a proof is about something else")
        picked = int.from_bytes(digest(b"\7", key.partition(b"\0")[0])[:4], "big") % trees
        need(picked == len(found) // 32, "a proof shows a key in the wrong tree")
        for later in range(count):
            snapshot, length = take(stream, "IH")
            (value,) = take(stream, f"{length}s")
            entries.setdefault(key, []).append((snapshot, value))
            header = struct.pack(">BIHH", later > 0, snapshot, 0 if later else size, length)
            hashed = digest(header, b"" if later else key, value, hashed)
        return hashed

    known(*take(stream, "B"))
    found = b""
    for _ in range(trees):
        found += subtree(0)
    need(found == root and not stream.read() and entries, "a proof does not lead to its root")
    return entries


def read_line(line: bytes, defaults: Json) -> Json:
    """5: one line of an entry's value. Each field has the type of its default."""
    fields = json.loads(line)
    known(fields["format"])
    found: Json = {**defaults, **fields}
    need(all(type(found[name]) is type(value) for name, value in defaults.items()), "a bad field")
    return found


def read_version(parts: list[tuple[int, bytes]]) -> Json:
    """5: a version. `listed` are its first algorithms, and `algorithms` has those added too."""
    first, *amendments = b"".join(value for _, value in parts).split(b"\n")
    version = read_line(first, VERSION)
    listed, added = version["algorithms"], []
    need(listed[:1] == ["sha256"] and set(listed) <= ALGORITHMS, "unknown algorithms")
    need(min(version["files"], version["bytes"]) >= 0, "no totals")
    for line in amendments:
        with suppress(ValueError, KeyError, TypeError):
            added.append(read_line(line, {"algorithm": ""})["algorithm"])
    added = [name for name in added if name in ("sha512", "sha3_256", "blake2b")]
    algorithms = list(dict.fromkeys(listed + added))
    return {**version, "listed": listed, "algorithms": algorithms, "snapshot": parts[0][0]}


def read_events(head: Entries, prefix: bytes) -> tuple[list[Json], dict[int, Json]]:
    """5: the events that count, as package.json has them, and the versions that they bring in."""
    events, versions, places, marked = list[Json](), dict[int, Json](), set[str](), set[str]()
    keys = [key for key in head if key.startswith(prefix + b"E") and len(key) == len(prefix) + 9]
    for snapshot, key in sorted((head[key][0][0], key) for key in keys):
        with suppress(ValueError, KeyError, TypeError, struct.error):  # It does not count.
            event = read_line(b"".join(value for _, value in head[key]).split(b"\n")[0], EVENT)
            kind, place, old = event["kind"], event["place"], event["old_place"]
            marks = [{"kind": mark["kind"], "detail": mark["detail"]} for mark in event["marks"]]
            seconds = int.from_bytes(key[-8:], "big") // 10**6
            arrives = kind in ("registered", "copy", "accepted", "moved")
            leaves = kind == "moved" or (old and kind in ("withdrawn", "accepted"))
            rules = [
                kind in (*FIRST_KINDS, "repaired", "explained") and seconds < 2**37,
                all(mark["kind"] in ("as-found", "mets", "after-loss") for mark in marks),
                (kind == "registered") != bool(events),
                not arrives or (place and "\0" not in place + event["root"]),
                not leaves or old in places,
                kind != "copy" or (places and place not in places),
                kind != "repaired" or place in places,
                kind != "explained" or (event["reason"].strip() and event["explains"] in marked),
            ]
            need(all(rules), "it breaks a rule")
            if kind in ("registered", "accepted"):
                version = read_version(head[prefix + b"V" + struct.pack(">I", event["version"])])
                need(version["snapshot"] == snapshot and event["version"] not in versions, "stale")
                versions[event["version"]] = version
            places -= {old} if leaves else places if kind == "withdrawn" else set()
            places |= {place} if arrives else set()
            marked |= {mark["kind"] for mark in marks}
            shown = {"event": kind, "time": utc(seconds), "snapshot": snapshot}
            shown |= {name: marks if name == "marks" else event[name] for name in SHOWN}
            events.append({name: value for name, value in shown.items() if value})
    return events, versions


def read_files(entries: Entries, start: int, version: Json) -> list[Json]:
    """7: the version's files, which must give the digest that its own entry holds."""
    files, listed = [], hashlib.sha256(b"icat file list 1\n")
    sizes = {name: hashlib.new(name, usedforsecurity=False).digest_size for name in ALGORITHMS}
    layout = ">Q" + "".join(f"{sizes[name]}s" for name in version["algorithms"])
    width = 8 + sum(sizes[name] for name in version["listed"])
    for key, parts in entries.items():
        path, value = key[start:], b"".join(value for _, value in parts)
        size, *hashes = struct.unpack(layout, value)
        need(parts[0][0] == version["snapshot"], "a file was added after its version")
        listed.update(struct.pack(">I", len(path)) + path + value[:width])
        digests = {name: hashes[at].hex() for at, name in enumerate(version["algorithms"])}
        files.append({"path": path.decode(errors=LOSSLESS), "size": size, "digests": digests})
    need(listed.hexdigest() == version["list_digest"], "the files are not the version's list")
    return files


def is_signed(key: bytes, message: bytes, signature: bytes) -> bool:
    """Ed25519 verification, by section 5.1.7 of RFC 8032. It handles no secret."""

    def point(encoded: bytes) -> tuple[int, int]:
        sign, y = divmod(int.from_bytes(encoded, "little"), 2**255)
        square = (y * y - 1) * pow(D * y * y + 1, -1, P) % P
        x = pow(square, (P + 3) // 8, P)
        x = x if x * x % P == square else x * pow(2, (P - 1) // 4, P) % P
        need(len(encoded) == 32 and y < P and x * x % P == square and (x or not sign), "no point")
        return (x if x % 2 == sign else P - x), y

    def add(a: tuple[int, int], b: tuple[int, int]) -> tuple[int, int]:
        cross = D * a[0] * b[0] * a[1] * b[1] % P
        x, y = a[0] * b[1] + a[1] * b[0], a[1] * b[1] + a[0] * b[0]
        return x * pow(1 + cross, -1, P) % P, y * pow(1 - cross, -1, P) % P

    def times(factor: int, a: tuple[int, int]) -> tuple[int, int]:
        rest = times(factor // 2, add(a, a)) if factor > 1 else (0, 1)
        return add(rest, a) if factor % 2 else rest

    with suppress(ValueError):
        base = point((4 * pow(5, -1, P) % P).to_bytes(32, "little"))
        r, s = signature[:32], int.from_bytes(signature[32:], "little")
        k = int.from_bytes(hashlib.sha512(r + key + message).digest(), "little") % ORDER
        need(len(signature) == 64 and s < ORDER, "no signature")
        return times(s, base) == add(point(r), times(k, point(key)))
    return False


def read_receipts(data: bytes, tokens: list[str], first: int, peers: list[Json]) -> list[Json]:
    """8: the receipts, each with the keys that the history names and that made its signature."""
    whole, written, receipts = json.loads(data), [], []
    known(whole["version"])
    for one in whole["receipts"]:
        known(one["version"])
        hashed, signature = b64decode(one["authenticator"]), b64decode(one["signature"])
        kind, signer, origin, number = one["kind"], one["signer"], one["origin"], one["snapshot"]
        need(kind in ("witnessed", "preserved"), "a receipt is of no known kind")
        need(number >= first and tokens[number] == f"{number}:{hashed.hex()}", "a stray receipt")
        fields = [b"icat receipt", struct.pack(">Q", 1), *map(str.encode, (kind, signer, origin))]
        fields += [struct.pack(">Q", number), hashed, struct.pack(">Q", one["time"])]
        message = b"".join(struct.pack(">I", len(field)) + field for field in fields)
        keys = {b64decode(peer["public_key"]) for peer in peers if peer["name"] == signer}
        keys = {key for key in keys if is_signed(key, message, signature)}
        need(keys, f"the signature on the receipt from {signer} is not valid")
        one["authenticator"] = b64encode(hashed).decode()  # Base64 has one right spelling.
        one["signature"] = b64encode(signature).decode()
        written.append({name: one[name] for name in RECEIPT})
        receipts.append({**one, "keys": keys})
    text = json.dumps({"receipts": written, "version": 1}, indent=2, ensure_ascii=False) + "\n"
    need(text.encode() == data, "receipts.json holds more than receipts")
    return receipts


def check_evidence(data: dict[str, bytes]) -> Json:
    """Check the files under data/ against their own token, and give what they show."""
    unread = dict(data)
    claim = json.loads(described := unread.pop("package.json"))
    known(claim["format"], 2)
    need(type(claim["version"]) is int, "package.json names no version")
    tokens, records, noted = read_history(unread.pop("proofs/history.bin"), claim["token"])
    notes = [{**note, "in": record["n"]} for record in noted for note in record["notes"]]
    name, root = claim["id"].encode(errors=LOSSLESS), noted[-1]["root"]
    prefix = b"\xffP" + name.replace(b"\1", b"\1\2").replace(b"\0", b"\1\1") + b"\0"
    now = read_proof(unread.pop("proofs/package-now.bin"), root, prefix, prefix + b"f")
    events, versions = read_events(now, prefix)
    version = versions[claim["version"]]
    first, sealed = version["snapshot"], records[version["snapshot"]]
    losses = [note for note in notes if note["kind"] == "loss"]
    need(not any(loss["resume_from"] < first < loss["in"] for loss in losses), "it was lost")
    proof = unread.pop("proofs/package-when-sealed.bin")
    cut = {key: list(takewhile(lambda part: part[0] <= first, now[key])) for key in now}
    then = {key: parts for key, parts in cut.items() if parts}
    need(read_proof(proof, sealed["root"], prefix, prefix + b"f") == then, "it was sealed later")

    # 6: write package.json anew.
    plain = [event for event in events if event["event"] in FIRST_KINDS]
    chosen = 1 if plain == events else claim["format"]
    fresh = {"format": chosen, "id": claim["id"], "version": claim["version"]}
    fresh |= {"site": noted[0]["notes"][0]["name"], "token": tokens[-1], "snapshot": first}
    fresh |= {"sealed": utc(sealed["time"]), "files": version["files"], "bytes": version["bytes"]}
    text = json.dumps({**fresh, "events": plain if chosen == 1 else events}, indent=2) + "\n"
    need(text.encode() == described, "package.json is not what the proofs show")

    low, high = (prefix + b"f" + struct.pack(">I", claim["version"] + n) for n in (0, 1))
    entries: Entries = {}
    for number in range(1, 1 + sum(path.startswith("proofs/files-") for path in data)):
        after = next(reversed(entries)) + b"\0" if entries else low
        entries |= read_proof(unread.pop(f"proofs/files-{number:06}.bin"), root, after, high)
    files = read_files(entries, len(low), version)
    lines = "".join(json.dumps(file) + "\n" for file in files)
    need(lines.encode() == unread.pop("files.jsonl"), "files.jsonl is not what the proofs show")
    peers = [peer for note in notes if note["kind"] == "peers" for peer in note["peers"]]
    receipts = read_receipts(unread.pop("receipts.json"), tokens, first, peers)
    need(not unread, f"these are no part of it: {sorted(unread)}")
    breaks = [note for note in notes if note["kind"] in ("loss", "fork")]
    more = {"tokens": tokens, "receipts": receipts, "ignore": version["ignore"]}
    return {**fresh, **more, "list": files, "history": events + breaks}


def files_under(folder: Path) -> dict[str, Path]:
    """Every file in a folder, by its relative path. No link is followed."""
    files, paths = {}, list(folder.iterdir())
    for path in paths:
        if path.is_symlink() or not (path.is_file() or path.is_dir()):
            raise NoAnswerError(f"{path} is not an ordinary file")
        if path.is_dir():
            paths += path.iterdir()
        else:
            files[os.fsencode(path.relative_to(folder).as_posix()).decode(errors=LOSSLESS)] = path
    return files


def check_copy(found: Json, folder: Path) -> None:
    """Compare an unpacked copy of the package with the list of its files."""
    paths = files_under(folder)
    for file in found["list"]:
        need(file["path"] in paths, f"the copy lacks {file['path']}")
        hashes = {name: hashlib.new(name, usedforsecurity=False) for name in file["digests"]}
        with paths.pop(file["path"]).open("rb") as stream:
            while block := stream.read(1 << 20):
                for one in hashes.values():
                    one.update(block)
        digests = {name: one.hexdigest() for name, one in hashes.items()}
        need(digests == file["digests"], f"the copy's {file['path']} has changed")
    if paths and found["ignore"]:
        raise NoAnswerError(f"the copy also has {sorted(paths)}; it may have {found['ignore']}")
    need(not paths, f"the copy also has {sorted(paths)}")


def vouched_by(found: Json, token: str, cards: list[Json]) -> tuple[list[str], list[str]]:
    """9: what a token and cards from elsewhere confirm, and what they leave unanswered."""
    shown, unanswered, tokens = [], [], found["tokens"]
    if token:
        number = int(token.partition(":")[0])
        need(number >= len(tokens) or tokens[number] == token, "it contradicts your token")
        if not found["snapshot"] <= number < len(tokens):
            unanswered.append(f"it needs a token from {found['snapshot']} to {len(tokens) - 1}")
        shown.append(f"Your token confirms the history up to snapshot {number}.")
    for name, key in ((card["name"], b64decode(card["public_key"])) for card in cards):
        named = [one for one in found["receipts"] if one["signer"] == name]
        signed = [one for one in named if key in one["keys"]]
        need(signed or not named, f"the receipts from {name} are not signed with your card's key")
        unanswered += [] if named else [f"it has no receipt from {name}"]
        shown += [f"{name} held snapshot {r['snapshot']} by {utc(r['time'])}." for r in signed]
    return shown, unanswered


def main(arguments: list[str]) -> int:
    """Check what the command line names, print the outcome, and give the exit code."""

    def token(text: str) -> str:
        number, hashed = text.split(":")
        need(int(number) >= 0 and len(bytes.fromhex(hashed)) == 32, "no token")
        return f"{int(number)}:{bytes.fromhex(hashed).hex()}"

    def card(path: str) -> Json:
        with suppress(OSError, KeyError, TypeError):
            fields = json.loads(Path(path).read_bytes())
            need(len(b64decode(fields["public_key"])) == 32, "no key")
            return {"name": fields["name"], "public_key": fields["public_key"]}
        raise ValueError("no card")

    def say(code: int, *lines: str) -> int:
        print("\n".join(line.encode("unicode_escape").decode() for line in lines))
        return code

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evidence", type=Path, help="the evidence, as a folder")
    parser.add_argument("--bag", type=Path, help="a copy of the package, as a folder")
    parser.add_argument("--expect", type=token, help="a token that you got elsewhere")
    parser.add_argument("--card", type=card, action="append", default=[], help="a verifier's card")
    given = parser.parse_args(arguments)
    try:
        paths = files_under(given.evidence / "data")
        found = check_evidence({name: path.read_bytes() for name, path in paths.items()})
        shown, unanswered = vouched_by(found, given.expect, given.card)
        if given.bag:
            check_copy(found, given.bag)
        if unanswered:
            raise NoAnswerError(unanswered[0])
    except (NoAnswerError, OSError) as error:
        return say(3, f"NO ANSWER: {error}.")
    except Exception as error:  # noqa: BLE001 (whatever is malformed must fail)
        cause = error if type(error) is ValueError else f"a part is absent or malformed: {error!r}"
        return say(1, f"FAILED: {cause}.")
    return say(
        0,
        "The evidence holds." if shown else "It is consistent, but vouches only for itself.",
        "Snapshot {snapshot} of {site} holds version {version} of {id}.".format_map(found),
        *shown,
        "The copy has those files and no others." if given.bag else "No copy was compared.",
        "Timestamps are not checked here. Later events may be left out. On record:",
        *(f"  {item}" for item in found["history"]),
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
