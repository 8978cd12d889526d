"""The verification steps that `mutations` removes, and the tests that should miss them."""

TESTS = [
    "tests/icat_plugin/treappad",
    "tests/icat_plugin/test_catalog.py",
    "tests/icat_plugin/test_origin.py",
    "tests/icat_plugin/test_pin.py",
    "tests/icat_plugin/buckets",
    *(
        f"tests/icat_plugin/peers/test_{name}.py"
        for name in ("policy", "preserving", "witnessing", "service")
    ),
    *(f"tests/icat_plugin/peers/test_{name}.py" for name in ("rare_paths", "vectors")),
    "tests/icat_plugin/recovery",
    "tests/icat_plugin/peers/test_forged_replies.py",
    "tests/bagit_hooks/evidence",
    "tests/bagit_hooks/operations/test_register.py",
    "tests/bagit_hooks/operations/test_audit.py",
    "tests/bagit_hooks/audit_log/test_log.py",
    "tests/bagit_hooks/packages",
    *(f"tests/torture/test_{name}.py" for name in ("buckets", "durability", "rot", "sweep")),
]

# In these, every sync is a step, and so is every call of a `check_` function that gives no value.
CALLS_IN = [
    "icat_plugin/catalog_folder.py",
    "icat_plugin/base/files.py",
    "icat_plugin/origin.py",
    "icat_plugin/pin.py",
    "icat_plugin/buckets/*.py",
    "icat_plugin/treappad/**/*.py",
    "icat_plugin/peers/**/*.py",
    "icat_plugin/recovery/*.py",
    "icat_plugin/enrolment.py",
    "icat_plugin/base/stored.py",
    "bagit_hooks/evidence/checking.py",
]

# Each comparison, with the answer that lets everything through.
DECISIONS = {
    "bagit_hooks/audit_log/runs.py": {"digest != run.digest": False},
    "bagit_hooks/evidence/chain.py": {"authenticators[-1] != token.authenticator": False},
    "bagit_hooks/evidence/checking.py": {
        "contents.encode_package(statement, subject.format) != described": False,
        "then != list(_as_of(sealed.number, now))": False,
        "chain.holds(receipt.token)": True,
        "line != expected": False,
        "listed.is_sound": True,
    },
    "bagit_hooks/evidence/stamps.py": {
        "response.tst_info.message_imprint.message != hashlib.sha256(message).digest()": False
    },
    "bagit_hooks/evidence/vouching.py": {"evidence.chain.holds(expect)": True},
    "bagit_hooks/packages/compare.py": {
        "listed.digest == version.list_digest": True,
        "found_value != value": False,
        "expected[:width] == found[:width]": True,
    },
    "bagit_hooks/packages/judging.py": {
        "version.archive[name] == facts.archive[name]": True,
        "facts.archive != version.archive": False,
    },
    "bagit_hooks/reading/bagit/manifests.py": {
        "line == (source, file.name, self._digest(file, self._manifests[source]))": True,
        "file.digest != digest": False,
    },
    "icat_plugin/base/stored.py": {
        "hashlib.sha256(checked.content).hexdigest() != checked.sha256": False
    },
    "icat_plugin/buckets/checking.py": {
        "history.extends(one)": True,
        "history.extends(bucket.pinned)": True,
    },
    "icat_plugin/buckets/contents.py": {
        "rules.is_full_lock(self._bucket, until, started)": True,
        "start.salt == expected.salt": True,
        "_measure(inflate(rest), expected.changes[0]) == expected.changes": True,
    },
    "icat_plugin/buckets/layout.py": {"found != token.authenticator": False},
    "icat_plugin/buckets/round.py": {"self._pad.history.extends(self._looked_at)": True},
    "icat_plugin/buckets/rules.py": {
        "history.token(token.number) == token": True,
        "remembered.until > now": True,
    },
    "icat_plugin/pin.py": {
        "contradiction(history, pin.token)": False,
        "contradiction(pad.history, start)": False,
    },
    "icat_plugin/peers/protocol/client.py": {
        "envelope.nonce != nonce": False,
        "envelope.action not in (REPLY, REFUSAL)": False,
    },
    "icat_plugin/peers/protocol/messages.py": {
        "(self.sender, self.recipient) != (sender.name, recipient)": False,
        "hashlib.sha256(body).digest() != self.sha256": False,
    },
    "icat_plugin/peers/protocol/statements.py": {
        "signed.origin != origin": False,
        "receipt.signer != card.name": False,
    },
    "icat_plugin/peers/serving/preserver.py": {
        "history.newest == witnessed.token.token": True,
        "history.extends(copy.token)": True,
        "kept == true": True,
    },
    "icat_plugin/peers/serving/service.py": {
        "envelope.nonce in sender.nonces": False,
        "earliest <= envelope.milliseconds <= milliseconds + MAX_SKEW_MILLISECONDS": True,
        "envelope.action != action": False,
    },
    "icat_plugin/peers/serving/verifier.py": {
        "signed.public_key != card.public_key": False,
        "signed.snapshot > state.token.snapshot": True,
        "history.extends(token)": True,
        "token_after(lacking[: goal.number + 1 - len(history)]) == goal": True,
    },
    "icat_plugin/peers/witnessing/policy.py": {
        "votes.agreeing >= quorum": True,
        "2 * votes.replies > votes.verifiers": True,
        "10 * votes.agreeing >= 7 * votes.replies": True,
    },
    "icat_plugin/peers/witnessing/rules.py": {
        "(reply.token and reply.token.token) != (reply.receipt and reply.receipt.token)": False,
        "(receipt.kind, receipt.origin) != (kind, origin)": False,
        "self._history.extends(signed.token)": True,
        "self._history.extends(confirmation.token)": True,
        "signed.public_key in self._keys": True,
        "self.has_quorum": True,
        "(self.witnessed or 0) >= max(token.number, 1)": True,
        "self._is_genuine(signed)": True,
        "len(self.confirmations) >= self._enough_preservers": True,
        "self._history.extends(token)": True,
        "self.tally.witnessed == self.tally_with_joiners.witnessed == newest": True,
        "self._is_quorum(self.counted)": True,
        "history.newest == signed.token": True,
        "self._is_quorum(self.supporters(history))": True,
        "self.is_signed_by_site(signed, history)": True,
        "history.extends(reply.token.token)": True,
    },
    "icat_plugin/peers/witnessing/sealing.py": {"peer_round.tally.has_quorum": True},
    "icat_plugin/recovery/from_bucket.py": {
        "one.tokens >= set(pins)": True,
        "rules.is_genuine(one)": True,
    },
    "icat_plugin/recovery/rebuilding.py": {"self._history.extends(pad.token)": True},
    "icat_plugin/recovery/recoverer.py": {
        "self.old.history.extends(target)": True,
        "self.old.history.extends(pin.token)": True,
    },
    "icat_plugin/recovery/target.py": {"self._rules.is_signed_by_site(signed, history)": True},
    "icat_plugin/treappad/checks.py": {
        "history.extends(expected)": True,
        "history.is_void(expected.number)": False,
        "checksum.digest() != placement.checksum": False,
        "record.base in lost": False,
    },
    "icat_plugin/treappad/epoch.py": {
        "(position, checksum) != (committed.size, committed.checksum)": False,
        "parts != committed.parts": False,
    },
    "icat_plugin/treappad/format/proofs.py": {
        "digest != root": False,
        "partition_of(entry.key, len(trees)) != number": False,
    },
    "icat_plugin/treappad/tree/forest.py": {
        "partition_of(change.key, len(self.trees)) != number": False,
    },
    "icat_plugin/treappad/format/skiplist.py": {
        "_check_hops(cursor, record_hops(token.number, number), known) != record_hash(data)": False,
        "known.setdefault(older.number, older.authenticator) == older.authenticator": True,
        "authenticator(number, digest, list(linked.values())) != known[number]": False,
        "known.setdefault(link, value) != value": False,
    },
    "icat_plugin/treappad/head.py": {
        "sha256(body).digest() != checksum": False,
        "bool(journal.size) != bool(journal.parts)": False,
    },
    "icat_plugin/treappad/history.py": {
        "self.token(older.number) != older": False,
        "found == stored == self._verified[number]": True,
        "self._verified.setdefault(link, value) != value": False,
        "(record.number, record.last_noted) != expected": False,
        "record.partitions != before.partitions": False,
    },
    "icat_plugin/treappad/pad.py": {"is_amend != is_sealed": False},
    "icat_plugin/treappad/snapshots.py": {
        "raw[_FIELDS.size :] != _CRC.pack(zlib.crc32(fields))": False,
        "FIRST_ADDRESS <= start <= end < END_OF_ADDRESSES": True,
        "root < end": True,
        "history.extends(self.token)": True,
        "self.history.uncommitted() > 1": False,
        "site.salt_hash != salt_hash(salt)": False,
        "self.head.version != format_version(self.partitions)": False,
        "record.partitions != self.partitions": False,
        "(tree.root, tree.count) != (record.root, record.count)": False,
    },
    "icat_plugin/treappad/format/layout.py": {"max(to_entry, to_left, to_right) >= address": False},
    "icat_plugin/treappad/tree/plain/verified.py": {
        "digest != top.digest": False,
        "hash_entry(entry) != node.entry_hash": False,
        "scan.walk(top.address, depth=1) != top.digest": False,
    },
    "icat_plugin/treappad/tree/segments.py": {"1 <= number <= LAST_SEGMENT": True},
}

# Steps whose removal changes no outcome, each with the step that stands behind it.
BACKED_UP = {
    "buckets/round.py, _require_same_history: self._pad.history.extends(self._looked_at)": (
        "the same comparison in `Snapshots.refresh`"
    ),
    "catalog_folder.py, swap_in: files.sync_folder again": "the sync of the rename's target folder",
    "catalog_folder.py, swap_in: files.sync_folder again again": "the sync of its source folder",
    "catalog_folder.py, _move: home.files.sync_folder again": "the sync of the target folder",
}
