"""What `export` writes, checked by the programs that it is written for."""

import csv
import hashlib
import shutil
import subprocess

import pytest

from bagit_hooks.packages import keys
from tests.bagit_hooks.helpers import append, bag_of
from tests.support.bags import make_bag, payload, write_bag

ODD = ("a,b", " lead", "back\\slash", "Łódź/é", '"q"', "#", "*", "-", "tab\t.", "100%", "c\rr")


def passes(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize("is_alone", [True, False])
@pytest.mark.parametrize("form", ["sha256sum", "hashdeep"])
def test_a_real_copy_passes_until_it_is_damaged(icat, store, tmp_path, form, is_alone):
    if not shutil.which(form):
        pytest.skip(f"{form} is not installed")
    names = ODD + ("line\nbreak",) * (form == "sha256sum")
    bag = write_bag(store, "odd", make_bag(payload(*names) | {"data/empty": b""}))
    icat("register", write_bag(store, "other", bag_of("x")), "--id", "not its name")
    icat("register", store)
    listed = tmp_path / "list"
    icat("export", *["odd"] * is_alone, "--format", form, "--output", listed)
    options = ["--strict", "-c", listed] if form == "sha256sum" else ["-arlk", listed, "."]
    assert passes(form, *options, cwd=bag if is_alone else store)
    (bag / "data/a,b").write_text("rot")
    assert not passes(form, *options, cwd=bag if is_alone else store)


def test_a_name_that_hashdeep_cannot_read_adds_no_line(icat, store, tmp_path):
    icat("register", write_bag(store, "a", bag_of("x\n1,2,3")))
    done = icat("export", "--format", "hashdeep", "--output", tmp_path / "list")
    assert "line break" in done["warnings"][-1]
    assert len((tmp_path / "list").read_text().splitlines()) == 2 + done["files"]


def test_the_table_has_every_algorithm_and_no_formula(icat, store):
    archive = write_bag(store, "=a", make_bag({"data/x": b"abc"}, algorithms=("md5",)), "tar")
    icat("register", store)
    lines = icat("export", "--format", "csv", text=True).partition("Warning")[0].splitlines()
    rows = {row["path"]: row for row in csv.DictReader(lines)}
    assert (rows["data/x"]["id"], rows["data/x"]["md5"]) == ("'=a", hashlib.md5(b"abc").hexdigest())
    assert rows[""]["sha256"] == hashlib.sha256(archive.read_bytes()).hexdigest()


def test_nothing_is_written_from_a_list_with_a_planted_entry(icat, home, store, tmp_path):
    icat("register", write_bag(store, "a", bag_of("x")))
    append(home, (keys.files_range("a", 1)[0] + b"data/planted", bytes(40), False))
    icat("export", "--format", "sha256sum", "--output", tmp_path / "list", code=1)
    assert not (tmp_path / "list").exists()
