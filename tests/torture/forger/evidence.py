"""Forge evidence, and check it against a true token. The bag's manifests are taken as mended."""

import json
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import pytest

from bagit_hooks.evidence import checking, contents
from bagit_hooks.evidence.chain import check_chain, encode_chain
from bagit_hooks.evidence.vouching import conclude
from bagit_hooks.packages.compare import ListedFiles
from icat_plugin.base.errors import IcatError
from icat_plugin.origin import Origin
from icat_plugin.treappad import Record, Token
from icat_plugin.treappad.format.records import LossNote
from tests.bagit_hooks.evidence.forging import files_in, in_memory, prove
from tests.support.offices import Office
from tests.torture.forger.fields import Reader, field_edits, span_edits
from tests.torture.forger.messages import tree_proof_edits
from tests.torture.forger.truth import or_error

_JSON_VALUE = re.compile(rb'(?<=": )("[^"]*"|\d+)')


class Evidence:
    """Evidence of a package that was sealed before a loss, which spared it."""

    def __init__(self):
        with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
            office = Office(Path(folder))
            office.join_peers(patch)
            office.add("maps", "a.txt", "b.txt")
            office.add("lost")
            with Origin.open(office.home) as origin:
                origin.pad.seal(0, [LossNote(origin.pad.token.number - 1, "a fire")])
            office.run("peer", "acknowledge", "--yes")
            office.add("after")
            files = files_in(prove(office, "maps"))
            with Origin.open(office.home) as origin:
                self._records = list(origin.pad.history.records())
        # Signatures are slow to check, and all alike.
        receipts = contents.parse_receipts(files[contents.RECEIPTS])[:1]
        self.honest = files | {contents.RECEIPTS: contents.encode_receipts(receipts)}
        self._true = checking.check_evidence(in_memory(self.honest))
        self._token = self._true.statement.token
        self._notes = conclude(self._true, None, self._token, ()).notes

    def forgeries(self):
        files = self.honest
        for name, data in files.items():
            yield f"{name} is missing", {n: other for n, other in files.items() if n != name}
            yield from ((f"{name} is {n}", files | {name: files[n]}) for n in files if n != name)
            if name == contents.HISTORY:
                yield from self._history_edits()
            elif name.endswith(".bin"):
                yield from tree_proof_edits(files, name)
            else:
                yield from span_edits(files, name, [m.span() for m in re.finditer(rb".*\n", data)])
                yield from _json_edits(files, name)

    def check(self, files, counts):
        for forged in [files] if (mended := _mended(files)) == files else [files, mended]:
            with or_error(counts):
                evidence = checking.check_evidence(in_memory(forged))
                found = conclude(evidence, None, self._token, ())
                if found.result == "ok":
                    self._assert_true(evidence, found, forged)

    def _assert_true(self, evidence, found, files):
        said, true = evidence.statement, self._true.statement
        assert replace(said, token=self._token) == true, "a false statement"
        assert files[contents.FILES] == self.honest[contents.FILES], "a false list of files"
        assert evidence.receipts.items() <= self._true.receipts.items(), "a false receipt"
        if found.notes != self._notes:
            assert said.token != self._token, "a note is hidden"
            assert any("loss" in limit for limit in found.not_shown), "a loss is hidden unsaid"

    def _history_edits(self):
        files, name = self.honest, contents.HISTORY
        reader, spans = Reader(name, files[name]), []
        reader.number("the version", 1)
        while reader.has_more:
            start = reader.at
            if reader.number("a snapshot's kind", 1):
                reader.number("a record's length", 4)
                reader.record()
            else:
                reader.take("a record's hash", 32, "hash")
            spans.append((start, reader.at))
        yield from field_edits(files, reader.fields)
        yield from span_edits(files, name, spans)
        # The token binds no later record, so one more may say anything.
        newest, numbers = self._records[-1], range(len(self._records))
        for noted in (None, *numbers):
            added = [] if noted is None else [_following(newest, noted)]
            for closed in (None, *numbers):
                records = [replace(r, notes=()) if r.number == closed else r for r in self._records]
                opened = {*range(len(records) + 1)} - {closed}
                forged = files | {name: b"".join(encode_chain([*records, *added], opened))}
                yield f"record {closed} is closed, and one added has last noted {noted}", forged


def _following(record, last_noted):
    before = replace(record, notes=(), last_noted=last_noted)
    return Record.build(before, record.time, record.root, record.count, ())


def _json_edits(files, name):
    data = files[name]
    for match in _JSON_VALUE.finditer(data):
        old = json.loads(match[0])
        if isinstance(old, int):
            values = [0, -1, old + 1, old - 1, 2**64, float(old), str(old)]
        else:
            values = ["", "after", old.swapcase(), old[1:] + old[:1], old + "\0", "\udc80"]
        for value in [*values, None, True, []]:
            forged = data[: match.start()] + json.dumps(value).encode() + data[match.end() :]
            if forged != data:
                yield f"byte {match.start()} of {name} is {value!r}", files | {name: forged}


def _mended(files):
    """With the token and the two files for reading made to agree with the proofs, if they can."""
    files = dict(files)
    with suppress(IcatError, KeyError, IndexError):
        payload, token = in_memory(files), _token_of(files[contents.HISTORY])
        subject = contents.parse_subject(files[contents.PACKAGE])[0]
        chain = check_chain(files[contents.HISTORY], token)
        statement = checking._proved_statement(payload, chain, subject, token)
        files[contents.PACKAGE] = contents.encode_package(statement)
        entries = checking.Evidence(statement, chain, {}, payload).file_entries()
        listed = ListedFiles(subject.id, statement.version, entries)
        files[contents.FILES] = b"".join(
            contents.encode_file(statement.version, *f) for f in listed
        )
    return files


def _token_of(history):
    reader, chain = Reader("", history[1:]), []
    while reader.has_more:
        if reader.number("", 1):
            digest = sha256(b"\x05" + reader.take("", reader.number("", 4))).digest()
        else:
            digest = reader.take("", 32)
        number = len(chain)
        links = [chain[number - 2**k] for k in range(32) if number and number % 2**k == 0]
        hashed = b"\x06" + number.to_bytes(4) + digest + b"".join(links)
        chain.append(sha256(hashed).digest())
    return Token(len(chain) - 1, chain[-1])
