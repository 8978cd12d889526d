import os
import shutil
import threading
import time

import bagit
import pytest

import bagit_hooks
from bagit_hooks.operations.register import find_candidates, register
from bagit_hooks.stores.reading import local_reader
from icat_plugin.base.errors import InconclusiveError, NotFoundError, TamperedError, UsageError
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.treappad.format.records import LossNote
from tests.bagit_hooks.helpers import bag_of, only, results, write_bags
from tests.support.bags import AIP_UUID, make_aip, make_bag, payload, tar_bytes, under, write_bag


def test_a_folder_is_searched_and_one_bad_bag_does_not_stop_the_rest(icat, store):
    write_bag(store, "2019/letters", container="tar.gz")
    write_bag(store, "deep/in/aip", make_aip(), "zip")
    write_bag(store, "broken", bag_of("a", "b") | {"data/a": b"rot", "data/b": b"rot"})

    output = icat("register", store, code=1)

    assert results(output) == {
        "2019/letters": "registered",
        "broken": "refused",
        AIP_UUID: "registered",
    }
    errors = " ".join(output["packages"][1]["errors"])
    assert "data/a" in errors
    assert "data/b" in errors
    assert [package["id"] for package in icat("list")["packages"]] == ["2019/letters", AIP_UUID]


def test_repeating_it_changes_nothing_even_after_an_audit(icat, store):
    write_bags(store, "ab")
    token = icat("register", store)["token"]
    icat("audit")

    again = icat("register", store)

    assert (again["token"], results(again)) == (token, {"a": "unchanged", "b": "unchanged"})


def test_unsealed_entries_are_pending_until_a_later_register_seals_them(icat, store):
    bag = write_bag(store, "a")
    assert icat("register", bag, "--no-seal")["token"].startswith("0:")
    assert icat("status")["pending"] == 9
    assert only(icat("list"))["pending"]
    assert results(icat("audit")) == {"a": "ok"}

    assert icat("register", bag)["token"].startswith("1:")
    assert icat("status")["pending"] == 0


@pytest.mark.parametrize("elsewhere", [False, True])
def test_other_content_under_a_known_id_is_refused_and_changes_nothing(icat, store, elsewhere):
    token = icat("register", write_bag(store, "a", bag_of("x")))["token"]
    other = write_bag(store, "b" if elsewhere else "a", make_bag({"data/x": b"forged"}))

    refusal = icat("register", other, "--id", "a", code=1)

    assert "data/x is changed." in only(refusal)["errors"]
    assert (refusal["token"], refusal["pending"]) == (token, 0)


def test_a_place_keeps_the_id_it_was_registered_under(icat, store):
    icat("register", write_bag(store, "a"), "--id", "accession 7/\x01é")
    (store.parent / "link").symlink_to(store)
    assert results(icat("register", store.parent / "link")) == {"accession 7/\x01é": "unchanged"}


def test_the_same_content_elsewhere_is_a_copy_and_each_is_audited(icat, store, tmp_path):
    icat("register", write_bag(store, "a", container="zip"))
    copy = write_bag(tmp_path / "mirror", "a")
    assert results(icat("register", copy.parent)) == {"a": "copy"}
    (copy / "data/letter.txt").write_text("rot")

    checks = icat("audit", code=1)["packages"]

    assert {check["place"]: check["result"] for check in checks} == {
        str(store / "a.zip"): "ok",
        str(copy): "damaged",
    }
    assert f"An intact copy is at {store / 'a.zip'}" in icat("audit", code=1, text=True)


def test_of_two_copies_the_first_given_names_the_package(home, store, tmp_path):
    paths = [write_bag(store, "letters"), write_bag(tmp_path / "mirror", "0001")]
    read_locally, second_is_back = local_reader(home), threading.Event()

    def read(order, on_bytes):
        if order.place.endswith("letters"):
            assert second_is_back.wait(60)
        return read_locally(order, on_bytes)

    def progress(done, total, place):
        # These go on while a read hangs, and so show that the other has been handed over.
        ticks.extend([place] * (done >= total // 2))
        if len(ticks) > 4:
            second_is_back.set()

    ticks, candidates = [], find_candidates(home, paths)
    done = register(home, candidates, who="t", read=read, parallel=2, progress=progress)

    assert [(one.id, one.result) for one in done.packages] == [
        ("letters", "registered"),
        ("letters", "copy"),
    ]


def test_an_unrelated_namesake_in_another_store_gets_that_stores_name(icat, store, tmp_path):
    icat("register", write_bag(store, "bag1", bag_of("a")))
    other = write_bag(tmp_path / "annex", "bag1", bag_of("b")).parent

    package = only(icat("register", other))

    assert (package["id"], package["result"]) == ("annex/bag1", "registered")
    assert "unrelated" in package["warnings"][0]
    assert results(icat("register", other)) == {"annex/bag1": "unchanged"}


def test_a_forged_copy_is_not_taken_for_a_namesake(icat, store, tmp_path):
    icat("register", write_bag(store, "bag1", bag_of("a", "b", "c")))
    forged = write_bag(tmp_path / "mirror", "bag1", make_bag(payload("a", "b") | {"data/c": b"!"}))
    assert results(icat("register", forged, code=1)) == {"bag1": "refused"}


def test_as_found_protects_an_invalid_bag_and_says_so_everywhere(icat, store):
    bag = write_bag(store, "old", bag_of("a") | {"data/a": b"not as its manifest says"})
    icat("register", bag, "--as-found", code=2)
    icat("register", bag, "--as-found", "--reason", "came like this")

    for command in (["audit"], ["list"], ["list", "old"], ["history", "old"], ["register", bag]):
        assert "Recorded as found" in icat(*command, text=True)
    (bag / "data/a").write_text("changed again")
    assert only(icat("audit", code=1))["changed"] == ["data/a"]


def test_a_link_is_not_recorded_even_as_found(icat, store):
    bag = write_bag(store, "old")
    (bag / "data/link").symlink_to("letter.txt")
    refusal = only(icat("register", bag, "--as-found", "--reason", "old", code=1))
    assert "data/link" in refusal["errors"][0]


def test_a_mets_disagreement_is_registered_marked_for_good_and_exits_1(icat, store):
    mets = b"""<mets xmlns="http://www.loc.gov/METS/" xmlns:x="http://www.w3.org/1999/xlink">
      <amdSec ID="a"><techMD ID="t"><mdWrap MDTYPE="PREMIS:OBJECT"><xmlData>
      <object xmlns="http://www.loc.gov/premis/v3"><objectCharacteristics><fixity>
      <messageDigestAlgorithm>sha256</messageDigestAlgorithm><messageDigest>%b</messageDigest>
      </fixity></objectCharacteristics></object></xmlData></mdWrap></techMD></amdSec>
      <fileSec><fileGrp USE="original"><file ID="f" ADMID="a">
      <FLocat x:href="objects/hello.txt"/></file></fileGrp></fileSec></mets>""" % (b"0" * 64)
    bag = write_bag(store, "aip", make_aip(files={f"data/METS.{AIP_UUID}.xml": mets}))

    package = only(icat("register", bag, code=1))

    assert package["result"] == "registered"
    assert "data/objects/hello.txt" in package["errors"][0]
    write_bag(store, "aip", make_aip())
    icat("accept", AIP_UUID, "--reason", "mended")
    assert [mark["kind"] for mark in only(icat("audit"))["marks"]] == ["mets"]


def test_a_mets_file_that_is_not_xml_is_only_a_warning(icat, store):
    bag = write_bag(store, "aip", make_aip(files={f"data/METS.{AIP_UUID}.xml": b"plain"}))
    package = only(icat("register", bag))
    assert ("METS" in package["warnings"][0], package["marks"]) == (True, [])


def test_a_bag_registered_after_a_loss_is_marked(icat, home, store):
    first, second = write_bags(store, "ab")
    icat("register", first)
    icat("register", second)
    with Origin.open(home) as origin:
        origin.pad.seal(time.time(), [LossNote(resume_from=1)])

    packages = icat("register", store)["packages"]

    assert [[mark["kind"] for mark in one["marks"]] for one in packages] == [[], ["after-loss"]]
    assert icat("audit")["additions"] == {"loss": 1}


def test_bad_requests_record_nothing_and_start_no_catalog(icat, home, store, tmp_path):
    assert "No bag" in icat("register", store, code=2)["error"]
    first, _ = write_bags(store, "ab")
    assert "nowhere" in icat("register", first, tmp_path / "nowhere", code=2)["error"]
    assert "2 bags" in icat("register", store, "--id", "x", code=2)["error"]
    assert "blank" in icat("register", first, "--id", " ", code=2)["error"]
    assert not home.catalog.exists()


def test_queueing_only_makes_a_job(icat, home, store):
    bag = write_bag(store, "a")
    [job] = icat("register", bag, "--queue")["jobs"]
    assert Jobs(home).get(job).arguments == {"paths": [str(bag)]}
    assert not home.catalog.exists()


def test_an_interrupted_enrolment_keeps_its_work_and_goes_on_without_rereading(icat, home, store):
    write_bags(store, "abcd")
    candidates = find_candidates(home, [store])
    read_locally, places = local_reader(home), []

    def stop_at_c(done, total, place):
        if place.endswith("c"):
            raise KeyboardInterrupt

    def read(order, on_bytes):
        places.append(os.path.basename(order.place))
        return read_locally(order, on_bytes)

    with pytest.raises(KeyboardInterrupt):
        register(home, candidates, who="t", progress=stop_at_c)
    done = register(home, candidates, who="t", skip_known=True, read=read, parallel=2)

    assert sorted(places) == ["c", "d"]
    assert [one.result for one in done.packages] == ["unchanged"] * 2 + ["registered"] * 2
    assert icat("audit")["totals"] == {"ok": 4}


def test_enrolment_waits_for_the_stores_hours(home, store, configure):
    hour = time.localtime().tm_hour
    configure(f'[[stores]]\npath = "{store}"\nhours = "{(hour + 3) % 24}-{(hour + 4) % 24}"')
    write_bags(store, "ab")
    done = register(home, find_candidates(home, [store]), who="t", keep_hours=True)
    assert (done.packages, done.postponed) == ([], 2)


def test_the_hooks_take_a_bagit_bag_and_raise_on_refusal(home, store):
    folder = write_bag(store, "a", make_bag(version="0.97"))
    assert bagit_hooks.register_bag(bagit.Bag(str(folder)), home.path).id == "a"
    assert bagit_hooks.audit_bag("a", home.path).result == "ok"

    (folder / "data/letter.txt").write_text("rot")
    [fault] = bagit_hooks.audit_bag("a", home=home.path).faults
    assert fault.verdict.paths("changed") == ["data/letter.txt"]
    with pytest.raises(TamperedError, match="other content"):
        bagit_hooks.register_bag(folder, home.path)
    with pytest.raises(NotFoundError):
        bagit_hooks.audit_bag("b", home.path)


def test_real_aips_register_and_the_tampered_pair_is_caught(icat, store, reference_data):
    aips = reference_data / "storage-service/aips"
    real = icat("register", aips / "sharedDirectory/www/AIPsStore")
    assert list(results(real).values()) == ["registered"] * 9
    shutil.copytree(aips / "tampered/before", store, dirs_exist_ok=True)
    icat("register", store)
    assert icat("audit")["totals"] == {"ok": 11}

    shutil.copytree(aips / "tampered/after", store, dirs_exist_ok=True)

    damaged = [one for one in icat("audit", code=1)["packages"] if one["result"] != "ok"]
    assert [one["changed"][0] for one in damaged] == ["data/objects/hello.txt"] * 2


def test_a_copy_that_its_first_audit_would_fail_is_refused(icat, store, tmp_path):
    icat("register", write_bag(store, "a"))
    (tmp_path / "a.tar").write_bytes(tar_bytes(under("a", make_bag()) | under("b", make_bag())))

    assert "more than one bag" in only(icat("register", tmp_path / "a.tar", code=1))["errors"][0]


def test_enrolment_reads_a_new_bag_where_a_withdrawn_one_lay(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("old")))
    icat("withdraw", "a", "--reason", "Deaccessioned")
    write_bag(store, "a", bag_of("new"))

    done = register(home, find_candidates(home, [store]), who="t", skip_known=True)
    assert [bag.result for bag in done.packages] == ["refused"]


def test_a_path_that_cannot_be_looked_at_is_not_called_absent(icat, store):
    (store / "loop").symlink_to("loop")
    for options in ([], ["--queue"]):
        assert "could not be read" in icat("register", store / "loop/a", *options, code=3)["error"]
        icat("register", "", *options, code=2)


def test_a_new_mark_is_shown_once(icat, store):
    (write_bag(store, "a") / "data/stray").write_text("Unlisted.")
    for _ in range(2):
        shown = icat("register", store, "--as-found", "--reason", "Old", text=True)
        assert (shown.count("data/stray"), shown.count("Recorded as found")) == (1, 1)


def test_the_hook_says_that_a_bag_is_part_of_a_plain_folder(icat, home, store):
    write_bag(store / "box/inner", "a")
    icat("register", "--folder", store / "box")
    with pytest.raises(UsageError, match="plain folder"):
        bagit_hooks.register_bag(store / "box/inner", home.path)


def test_the_hook_raises_its_own_error_when_the_disk_fails(store, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InconclusiveError, match="Storage failed"):
        bagit_hooks.register_bag(write_bag(store, "a"), tmp_path / "file/home")
