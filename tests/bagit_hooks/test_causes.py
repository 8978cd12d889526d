"""Causes as codes, in new results and in those of release 0.1, and what a review covers."""

import hashlib
import re
import shutil
from pathlib import Path

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check, RunDigest
from bagit_hooks.audit_log.runs import AuditRun, add_run, check_log, new_run_key
from bagit_hooks.causes import DOUBTS, FAILED_DOWNLOADS, WORDINGS, Cause, because
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.packages import compare
from bagit_hooks.packages.verdict import Verdict
from icat_plugin.origin import Origin
from tasks.alerts.audit_messages import describe_faults
from tests.bagit_hooks.helpers import bag_of, only
from tests.support.bags import write_bag


def test_an_audit_gives_each_package_the_code_of_its_cause(icat, store):
    places = [write_bag(store, name, bag_of(name)) for name in "abc"]
    icat("register", store)
    (places[0] / "data/a").write_bytes(b"rot")
    shutil.rmtree(places[1])

    def codes(code):
        return {one["id"]: one["cause_code"] for one in icat("audit", code=code)["packages"]}

    assert codes(1) == {"a": "files-differ", "b": "absent", "c": ""}
    shutil.rmtree(store)
    assert codes(3) == dict.fromkeys("abc", "store-absent")


def test_a_stored_cause_names_a_command_only_on_the_terminal(icat, home, store):
    icat("register", write_bag(store, "a"))
    shutil.rmtree(store)
    icat("audit", code=3)
    with AuditLog(home) as log:
        [check] = log.checks()
    assert "`icat move`" in check.verdict.summary()
    assert f"The store {store} is not there" in check.verdict.summary("browser")
    for wording in WORDINGS.values():
        assert not re.search("`|--", wording.message + (wording.page_hint or wording.hint))


@pytest.mark.parametrize("cause", [Cause("of-a-later-release"), Cause("store-absent")])
def test_a_cause_that_cannot_be_worded_is_shown_as_it_was_stored(cause):
    assert Verdict("unchecked", "As stored.", causes=(cause,)).summary("browser") == "As stored."


def test_the_manual_lists_every_code():
    manual = (Path(__file__).parents[2] / "docs/audits.md").read_text()
    assert [code for code in WORDINGS if f"`{code}`" not in manual] == []


def test_alerts_group_packages_by_the_kind_of_failure():
    def check(name, reason):
        cause = because("place-unreadable", place=name, reason=reason, hint="Look.")
        return Check(name, name, "disk", 1, 1, Verdict("unchecked").with_causes(cause))

    alerts = describe_faults([check("a", "denied"), check("b", "denied"), check("c", "I/O error")])
    assert [text.split()[0] for text in alerts.values() if text] == ["2", "1"]


@pytest.mark.parametrize(
    ("sentence", "code", "is_failed_download", "is_doubtful"),
    [
        ("The download failed with HTTP 502.", "download-failed", True, False),
        ("The download failed: it was cut short, as x.", "download-cut-short", True, False),
        ("Archivematica reports a reingest.", "reported-reingest", False, False),
        (
            "Archivematica reports a reingest. Caution: a reingest does not alter objects.",
            "reported-reingest",
            False,
            True,
        ),
        ("The read ended early.", "uncoded", False, False),
    ],
)
def test_a_result_of_release_0_1_gains_a_code_and_still_agrees_with_its_digest(
    icat, home, store, sentence, code, is_failed_download, is_doubtful
):
    icat("register", write_bag(store, "a"))
    line = (
        b'{"format":1,"id":"a","place":"p","store":"s","time":5.0,"version":1,'
        b'"verdict":{"result":"unchecked","cause":"%b"}}\n' % sentence.encode()
    )
    key, digest = new_run_key(5), RunDigest()
    digest.add_line(line)
    with Origin.open(home) as origin, AuditLog(home) as log:
        log.save(key, Check("a", "p", "s", 5.0, 1, Verdict("unchecked")), line)
        add_run(origin, key, AuditRun("t", 5, 6, {"unchecked": 1}, digest.digest))
        [verdict] = [check.verdict for check in log.checks()]
        found = check_log(origin, log)
    assert (found.agrees, found.pending) == (True, 1)
    assert (verdict.cause_code, verdict.summary()) == (code, sentence)
    assert verdict.has_cause(FAILED_DOWNLOADS) == is_failed_download
    assert verdict.has_cause(DOUBTS) == is_doubtful


def test_a_review_covers_the_differences_that_are_too_many_to_list(icat, home, store, monkeypatch):
    monkeypatch.setattr(compare, "MAX_LISTED", 1)
    bag = write_bag(store, "a", bag_of("x", "y"))
    icat("register", bag)
    (bag / "data/x").write_bytes(b"seen")

    def verdict_with(content):
        (bag / "data/y").write_bytes(content)
        return audit(home, AuditRequest(), who="t").faults[0].verdict

    one, same, other = map(verdict_with, (b"one", b"one", b"two"))
    assert one.differences == other.differences
    assert one.digest == same.digest != other.digest


def test_a_code_that_release_0_1_printed_still_accepts_its_change(icat, store):
    bag = write_bag(store, "a", bag_of("old"))
    icat("register", bag)
    tree = bag_of("new")
    write_bag(store, "a", tree)
    content = hashlib.sha256(b"[]")
    for path, data in sorted(tree.items()):
        content.update(b"%b\0%d\0%b" % (path.encode(), len(data), hashlib.sha256(data).digest()))
    named = ascii((("a", 1, str(bag), []), (content.digest(), [""])))
    code = hashlib.sha256(named.encode()).hexdigest()[:40]
    assert only(icat("accept", "a", "--reason", "r", "--reviewed", code))["result"] == "accepted"
