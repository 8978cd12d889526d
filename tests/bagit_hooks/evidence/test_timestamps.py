"""Timestamps from a real `openssl ts`, from the request to `check-proof`."""

import shutil
import subprocess
import threading
import time
from contextlib import suppress
from datetime import timedelta

import pytest

from bagit_hooks.evidence import stamps
from bagit_hooks.evidence.stamping import read_roots, stamped_tokens
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.times import DAY, HOUR
from icat_plugin.jobs.kind import SCHEDULE, Arguments, Attempt, Queue
from icat_plugin.treappad import Token
from tasks.alerts.look import site_standing
from tasks.alerts.topics import timestamps as topic
from tasks.kinds import all_handlers
from tests.bagit_hooks.evidence.forging import prove, rebag
from tests.support.timestamps import Authority

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
TOKEN = Token(7, bytes(range(32)))


@pytest.fixture
def authority(tmp_path, monkeypatch):
    with Authority(tmp_path / "authority") as running:
        monkeypatch.setenv("ICAT_TIMESTAMPS_URL", running.url)
        monkeypatch.setenv("ICAT_TIMESTAMPS_CA_FILE", str(running.root))
        yield running


def run_job(office):
    return all_handlers()["timestamp"].work(Attempt(office.home, Arguments(), SCHEDULE, None))


def levels(office, later=0):
    found = site_standing(office.home, time.time() + later).concerns
    return {one.code: one.level for one in found if one.code.startswith("timestamp")}


def check(office, evidence, root, code=0):
    return office.ask("check-proof", evidence, "--timestamp-root", root, code=code)


def test_evidence_has_the_first_and_the_last_stamp_that_cover_it(office, authority):
    tokens, began = [], int(time.time())
    for name in ("before", "maps", "after", "last"):
        office.add(name)
        tokens.append(run_job(office).token)
    run_job(office)
    assert authority.requests == 4
    evidence = prove(office, "maps")
    found = check(office, evidence, authority.root)
    assert [stamp["token"] for stamp in found["timestamps"]] == [tokens[1], tokens[3]]
    assert {stamp["authority"] for stamp in found["timestamps"]} == {"CN=Test signer"}
    assert found["timestamps"][0]["time"] >= time.strftime("%FT%TZ", time.gmtime(began))
    assert found["result"] == "unwitnessed"
    assert "own clock" not in " ".join(found["not_shown"])

    unasked = office.ask("check-proof", evidence)
    assert unasked["timestamps"] == []
    assert "--timestamp-root" in " ".join(unasked["not_shown"])

    (evidence.parent / "token.txt").write_text(tokens[3])
    reply = sorted(evidence.glob("timestamps/*"))[-1]
    verify = ["openssl", "ts", "-verify", "-data", "token.txt", "-CAfile", authority.root]
    subprocess.run([*verify, "-in", reply], cwd=evidence.parent, check=True)


def test_prove_asks_for_a_stamp_if_none_covers_the_version(office, authority, tmp_path):
    office.add("maps")
    office.run("prove", "maps", "--output", tmp_path / "maps.zip")
    assert len(check(office, tmp_path / "maps.zip", authority.root)["timestamps"]) == 1


def test_a_stamp_of_another_token_is_refused_even_if_its_root_is_unknown(tmp_path):
    reply = Authority(tmp_path / "authority").reply_to(stamps.make_request(TOKEN)[0])
    assert stamps.check_stamp(reply, TOKEN, []) is None
    with pytest.raises(TamperedError, match="for something else"):
        stamps.check_stamp(reply, Token(8, TOKEN.authenticator), [])


def test_a_stamp_outlives_its_signer(tmp_path):
    authority, reply, seconds = Authority(tmp_path / "authority"), None, 1
    request, _ = stamps.make_request(TOKEN)
    while not reply:
        seconds *= 2
        expiry = authority.new_signer(timedelta(seconds=seconds))
        reply = authority.reply_to(request)
        reply = reply if time.time() < expiry else None
    time.sleep(max(0, expiry + 1.1 - time.time()))
    roots = read_roots(authority.root)
    assert stamps.check_stamp(reply, TOKEN, roots).time < expiry
    with pytest.raises(TamperedError, match="expired"):
        stamps.check_stamp(authority.reply_to(request), TOKEN, roots)


@pytest.mark.parametrize(
    "fault", ["away", "cut", "page", "refusal", "expired", "replayed", "other root"]
)
def test_a_bad_reply_is_a_concern_and_is_not_stored(office, authority, tmp_path, fault):
    office.add("maps")
    earlier = authority.reply_to(stamps.make_request(Token.parse(office.token))[0])
    stranger = Authority(tmp_path / "stranger", "Other")
    authority.answer = {
        "away": lambda _: b"",
        "cut": lambda reply: reply[:-1],
        "page": lambda _: b"<html>Log in first</html>",
        "replayed": lambda _: earlier,
        "other root": lambda _: stranger.reply_to((authority.folder / "request.tsq").read_bytes()),
    }.get(fault, authority.answer)
    authority.accept("sha512" if fault == "refusal" else "sha256")
    authority.new_signer(timedelta(days=-1 if fault == "expired" else 1))
    assert office.ask("timestamp", code=3)["hint"]
    assert run_job(office) is None
    assert stamped_tokens(office.home) == []
    assert levels(office) == {"timestamp_fails": "notice"}
    assert levels(office, DAY + 1) == {"timestamp_fails": "warning"}
    assert all_handlers()["timestamp"].every(office.home) == HOUR

    authority.answer = lambda reply: reply
    authority.accept("sha256")
    authority.new_signer()
    assert office.ask("timestamp")["token"] == office.token
    assert levels(office, 9 * DAY) == {}
    assert all_handlers()["timestamp"].every(office.home) == DAY


def test_an_authority_that_hangs_holds_up_no_seal(office, authority):
    office.add("maps")
    asked, released = threading.Event(), threading.Event()
    authority.answer = lambda reply: (asked.set(), released.wait(), reply)[-1]
    job = threading.Thread(target=run_job, args=(office,))
    job.start()
    try:
        assert asked.wait(60)
        office.add("letters")
        assert office.ask("seal")["snapshot"] == 2
    finally:
        released.set()
        job.join()
    assert all_handlers()["timestamp"].kind.queue != Queue.SEALS


def test_silence_is_a_concern_only_while_an_authority_is_set(office, authority, monkeypatch):
    office.add("maps")
    assert levels(office) == {}
    assert levels(office, 3 * DAY) == {"timestamp_overdue": "warning"}
    authority.answer = lambda _: b""
    assert "gave no stamp" in str(office.ask("prove", "maps", "--output", office.folder / "e"))
    monkeypatch.delenv("ICAT_TIMESTAMPS_URL")
    topic.watch(office.home)
    assert levels(office, 3 * DAY) == {}
    assert all_handlers()["timestamp"].every(office.home) is None


def test_altered_missing_and_foreign_stamps_never_pass(office, authority, tmp_path):
    for name in ("before", "maps", "after"):
        office.add(name)
        run_job(office)
    evidence = prove(office, "maps")
    rebag(evidence)
    assert check(office, evidence, Authority(tmp_path / "other", "Other").root, 3)
    assert check(office, evidence, Authority(tmp_path / "namesake").root, 1)
    first, last = sorted(evidence.glob("timestamps/*"))
    true = last.read_bytes()
    for forged in (first.read_bytes(), true[:-1] + bytes([true[-1] ^ 1]), b""):
        last.write_bytes(forged)
        assert check(office, evidence, authority.root, 1)["result"] == "tampered"
    last.unlink()
    # A true stamp, but from before the package was sealed.
    early = sorted(office.home.path.glob("timestamps/*.tsr"))[0]
    shutil.copy(early, first.with_name("0000000001.tsr"))
    assert check(office, evidence, authority.root, 1)["result"] == "tampered"
    shutil.rmtree(first.parent)
    assert check(office, evidence, authority.root, 3)["timestamps"] == []


def test_a_stamp_that_has_rotted_in_the_home_is_left_out(office, authority):
    for name in ("maps", "after"):
        office.add(name)
        run_job(office)
    sorted(office.home.path.glob("timestamps/*.tsr"))[0].write_bytes(b"rot")
    found = check(office, prove(office, "maps"), authority.root)
    assert [stamp["token"] for stamp in found["timestamps"]] == [office.token]


@pytest.mark.filterwarnings("ignore")
def test_no_flipped_bit_changes_what_a_stamp_says(tmp_path):
    authority = Authority(tmp_path / "authority")
    reply, roots = authority.reply_to(stamps.make_request(TOKEN)[0]), read_roots(authority.root)
    true = stamps.check_stamp(reply, TOKEN, roots)
    for at in range(len(reply)):
        forged = reply[:at] + bytes([reply[at] ^ 1 << at % 8]) + reply[at + 1 :]
        with suppress(TamperedError):
            assert stamps.check_stamp(forged, TOKEN, roots) in (true, None)


def test_without_the_library_it_says_what_to_install(office, authority, monkeypatch):
    office.add("maps")
    evidence = prove(office, "maps")
    monkeypatch.setattr(stamps, "find_spec", lambda _: None)
    assert "rfc3161-client" in check(office, evidence, authority.root, 2)["error"]
    assert office.ask("check-proof", evidence)["result"] == "unwitnessed"
    assert list(prove(office, "maps").glob("timestamps/*"))
