"""Release 0.1 verifies the catalogs that the plain tree and the kernel write."""

import random
from subprocess import CalledProcessError

import pytest

from icat_plugin import Catalog
from icat_plugin.treappad.tree import segments
from tests.release import first_release
from tests.support.trees import on_both_trees  # noqa: F401


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if not first_release.is_in_history():
        pytest.skip("this checkout lacks the commit of release 0.1")
    return first_release.install(tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("skip", [1, 5])
def test_release_0_1_verifies_a_new_catalog(installed, tmp_path, monkeypatch, skip):
    monkeypatch.setattr(segments, "SEGMENT_FULL", 100_000)
    chance = random.Random(skip)
    with Catalog.create(tmp_path / "home", skip=skip) as catalog:
        for _ in range(4):
            entries = [(chance.randbytes(20), chance.randbytes(size)) for size in range(400)]
            catalog.put_many([(b"amended", b"")] * (catalog.get(b"amended") is None) + entries)
            catalog.amend(b"amended", b"more")
            token = catalog.seal()
    first_release.verify(installed, tmp_path / "home", token)

    second = tmp_path / "home" / "catalog" / "tree-0002"
    second.write_bytes(second.read_bytes()[::-1])
    with pytest.raises(CalledProcessError):
        first_release.verify(installed, tmp_path / "home", token)
