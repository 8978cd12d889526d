"""The commands on packages in a real S3 server."""

import re
import shutil

from tasks.engine.queueing import enqueue
from tasks.kinds.arrivals import load_arrivals
from tests.support.bags import bag_called, make_bag, write_bag
from tests.support.s3 import SeaweedFS
from tests.support.servers import run_jobs, wait_for
from tests.support.standing import assert_concern


def test_a_copy_of_1100_objects_is_audited_mended_and_missed_when_the_server_stops(cloud, tmp_path):
    tree = make_bag({f"data/{number:04}.txt": b"%d" % number for number in range(1096)})
    with SeaweedFS(tmp_path / "own-server") as cloud.s3:
        cloud.bucket, cloud.root = "ready", f"s3://ready/{cloud.top}"
        cloud.configure(endpoint=cloud.s3.endpoint)
        place = cloud.add("maps", tree, on_disk=True)
        cloud.icat("register", cloud.disk, cloud.root)
        cloud.put("maps/data/0007.txt", b"8")
        cloud.delete("maps/data/1090.txt")
        cloud.put("maps/data/planted.txt", b"planted")
        found = {
            one["place"]: one for one in cloud.icat("audit", "--json", code=1).json["packages"]
        }
        assert found[str(cloud.disk / "maps")]["result"] == "ok"
        assert [found[place][kind] for kind in ("changed", "missing", "untracked")] == [
            ["data/0007.txt"],
            ["data/1090.txt"],
            ["data/planted.txt"],
        ]
        repaired = cloud.icat("repair", "--yes", "--json").json["packages"]
        assert [one["result"] for one in repaired if one["place"] == place] == ["repaired"]
        assert len(cloud.s3.keys("ready", f"{cloud.top}/maps/")) == len(tree) == 1100
        assert cloud.objects("maps/data/0007") == {".txt": b"7"}
        kept = {key.partition("/")[2]: data for key, data in cloud.objects(".icat-repair/").items()}
        assert kept == {"maps/data/0007.txt": b"8", "maps/data/planted.txt": b"planted"}
    away = cloud.icat("audit", "--json", code=3).json["packages"]
    assert {one["store"]: one["cause_code"] for one in away} == {"disk": "", "cloud": "s3-away"}
    cloud.icat("doctor", code=3)
    assert_concern(cloud.folder, "store_absent", "notice", "cloud")


def test_a_store_is_searched_and_doctor_knows_what_its_audit_costs(cloud):
    cloud.add("2026/maps", bag_called("maps"))
    cloud.add("letters", bag_called("letters"), "zip")
    cloud.put("notes.docx", b"Notes")
    cloud.put("gift/scan.tif", b"Scan")
    registered = cloud.icat("register", cloud.root + "/", "--json").json
    assert sorted(one["id"] for one in registered["packages"]) == ["2026/maps", "letters"]
    skipped = [one["place"] for one in registered["skipped"]]
    assert skipped == [f"{cloud.root}/gift", f"{cloud.root}/notes.docx"]
    foreseen = re.search(r"in about (\d+) requests", " ".join(cloud.icat("doctor").out.split()))
    cloud.relay.requests.clear()
    cloud.icat("audit", "2026/maps", "letters")
    assert abs(len(cloud.relay.requests) - int(foreseen[1])) <= 2
    cloud.add("new", bag_called("new"))
    assert cloud.icat("audit", "--json").json["unregistered"] == [f"{cloud.root}/new"]


def test_a_package_moves_from_disk_to_s3_and_on_and_is_rehashed_there(cloud):
    old = cloud.add("a/maps", on_disk=True)
    cloud.icat("register", cloud.disk / "a/maps")
    cloud.icat("move", cloud.disk / "a/maps", old)
    shutil.rmtree(cloud.disk / "a")
    new = cloud.add("b/maps")
    cloud.icat("move", f"{cloud.root}/a", f"{cloud.root}/b")
    cloud.icat("rehash", "maps", "--algorithm", "sha512")
    (checked,) = cloud.icat("audit", "--json").json["packages"]
    assert (checked["place"], checked["result"]) == (new, "ok")


def test_plain_folders_are_registered_and_their_clutter_ignored(cloud):
    cloud.configure('folders = true\nignore = ["Thumbs.db"]')
    cloud.add("gift", {"scan.tif": b"Scan"})
    cloud.icat("register", cloud.root)
    cloud.put("gift/Thumbs.db", b"Clutter")
    cloud.put("gift/scan.tif", b"Scam")
    (checked,) = cloud.icat("audit", "--json", code=1).json["packages"]
    assert (checked["changed"], checked["untracked"]) == (["scan.tif"], [])


def test_s3_is_a_source_and_a_lost_archive_comes_back_to_it(cloud):
    cloud.add("maps", bag_called("maps"), "zip")
    cloud.add("letters", bag_called("letters"), on_disk=True)
    cloud.add("film", bag_called("film"), "tar", on_disk=True)
    write_bag(cloud.disk, "maps", bag_called("maps"))
    cloud.icat("register", cloud.disk, cloud.root)
    for name in ("maps", "letters"):
        (cloud.disk / name / "data/letter.txt").write_bytes(b"Rot")
    cloud.delete("film.tar")
    cloud.icat("repair", "maps", "letters", "film", "--yes")
    assert cloud.objects("film.tar") == {"": (cloud.disk / "film.tar").read_bytes()}
    assert (cloud.disk / "maps/data/letter.txt").read_bytes() == make_bag()["data/letter.txt"]
    cloud.icat("audit")


def test_a_watched_store_registers_a_bag_once_it_has_settled(cloud):
    def look():
        enqueue(cloud.home, "watch", {}, asked_by="a test")
        run_jobs(cloud.folder)
        return load_arrivals(cloud.home)

    cloud.configure('watch = true\nsettle = "1h"')
    place = cloud.add("maps")
    first = wait_for(look, "the bag to be seen")[place].fingerprint
    cloud.put("maps/note.txt", b"Late")
    wait_for(lambda: look()[place].fingerprint != first, "the change to be seen")
    cloud.configure("watch = true\nsettle = 0")
    wait_for(lambda: not look(), "the bag to be registered")
    assert [one["id"] for one in cloud.icat("list", "--json").json["packages"]] == ["maps"]


def test_a_file_whose_name_has_another_unicode_form_in_s3_is_mended_in_place(cloud):
    write_bag(cloud.disk, "maps", tree := make_bag({"data/caf\u00e9": b"Right"}))
    cloud.add("maps", {path.replace("\u00e9", "e\u0301"): data for path, data in tree.items()})
    cloud.icat("register", cloud.disk, cloud.root)
    cloud.put("maps/data/cafe\u0301", b"Wrong")
    cloud.icat("repair", "maps", "--yes")
    assert list(cloud.objects("maps/data/").values()) == [b"Right"]
