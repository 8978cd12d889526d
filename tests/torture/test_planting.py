"""A seeded share of the planting, and proof that it notices a link that is followed."""

import os
from pathlib import Path

import pytest

from icat_plugin.base import files
from tests.torture.planting import Tour

_TO_A_FOLDER, _TO_A_FILE = "a link to a folder", "a link to the real thing or a file"
# Each of these did harm in release 0.1.
_HARMFUL = [
    ("plan-recovery", "origin/recovery", _TO_A_FOLDER),
    ("recover", "origin/recovery/records", _TO_A_FOLDER),
    ("new-key", "fresh/keys/site.key.new", "a link to nothing"),
    ("pending", "origin/catalog/pending-2", "a hard link"),
    ("seal", "origin/peers/receipts", _TO_A_FILE),
    ("audit", "origin/audit/ledger.sqlite", _TO_A_FILE),
    ("work", "origin/jobs/jobs.sqlite", _TO_A_FILE),
    ("recover", "origin/catalog.recovered", _TO_A_FOLDER),
]


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for variable in [name for name in os.environ if name.startswith("ICAT_")]:
            patch.delenv(variable)
        return Tour(tmp_path_factory.mktemp("planting"))


def test_nothing_outside_the_home_changes(tour):
    assert [fault for trial in tour.share(60) if (fault := tour.attempt(*trial))] == []


@pytest.mark.parametrize(("step", "name", "plant"), _HARMFUL)
def test_a_plant_that_once_did_harm_is_found_and_does_none(tour, step, name, plant):
    assert (step, Path(name), plant) in tour.trials(step)
    assert tour.attempt(step, Path(name), plant) is None


def test_it_notices_a_file_layer_that_follows_links(tour, monkeypatch):
    monkeypatch.setattr(files.DISK, "_guarded", set())
    monkeypatch.setattr(files.Files, "guard", lambda self, folder: None)
    fault = tour.attempt("recover", Path("origin/recovery"), _TO_A_FOLDER)
    assert "changed outside/bait" in fault
