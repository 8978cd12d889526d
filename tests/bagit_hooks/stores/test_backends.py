"""A kind of store is one module, which the place's scheme chooses."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from bagit_hooks.stores import backends
from bagit_hooks.stores.backends import as_place, backend_for
from bagit_hooks.stores.settings import Stores
from icat_admin.checks import stores as store_checks
from icat_plugin.base.errors import NotFoundError
from tests.bagit_hooks.helpers import only, results
from tests.support.bags import make_bag, tar_bytes, under, write_bag


def packed(name, text):
    return tar_bytes(under(name, make_bag({"data/will": text})))


@pytest.fixture
def memory(tmp_path, monkeypatch, configure):
    """Put one more module among the backends, and name a store of its kind."""
    folder = tmp_path / "backends"
    folder.mkdir()
    shutil.copy(Path(__file__).with_name("memory_backend.py"), folder / "mem.py")
    monkeypatch.setattr(backends, "__path__", [*backends.__path__, str(folder)])
    configure('[[stores]]\nname = "vault"\npath = "mem://vault/"\n')
    backend = backend_for("mem://vault")
    backend.objects = {f"mem://vault/{name}.tar": packed(name, name.encode()) for name in "abc"}
    yield backend
    del sys.modules[f"{backends.__name__}.mem"]
    backends._load.cache_clear()


def test_a_new_kind_of_store_is_registered_and_audited(icat, home, memory):
    assert results(icat("register", "mem://vault")) == dict.fromkeys("abc", "registered")
    assert results(icat("audit")) == dict.fromkeys("abc", "ok")
    assert Stores(home).of("mem://vault/a.tar", "mem://vault").name == "vault"
    [diagnosis] = store_checks.check(home)
    assert diagnosis.message == "vault can be read, with 3 packages registered."

    memory.objects["mem://vault/a.tar"] = packed("a", b"forged")
    del memory.objects["mem://vault/b.tar"]
    memory.objects["mem://vault/d.tar"] = packed("d", b"new")

    output = icat("audit", code=1)
    assert results(output) == {"a": "damaged", "b": "missing", "c": "ok"}
    assert output["unregistered"] == ["mem://vault/d.tar"]
    assert "data/will" in only(icat("audit", "a", code=1))["changed"]


def test_a_new_kind_of_store_that_is_away_could_not_be_checked(icat, memory):
    icat("register", "mem://vault")
    memory.is_away = True
    assert results(icat("audit", code=3)) == dict.fromkeys("abc", "unchecked")


@pytest.mark.parametrize("name", ["minutes:2020", "local:bag"])
def test_a_name_with_a_colon_and_no_backend_is_a_path(name, store, monkeypatch):
    monkeypatch.chdir(store)
    assert as_place(name) == os.path.realpath(store / name)


def test_links_share_an_identity_and_copies_do_not(home, store):
    archive = write_bag(store, "a", make_bag(), "tar.gz")
    os.link(archive, store / "hard")
    os.symlink(archive, store / "soft")
    shutil.copy(archive, store / "copy")

    def identity(path):
        return backend_for(str(path)).identity(home, str(path))

    assert identity(store / "hard") == identity(store / "soft") == identity(archive)
    assert identity(store / "copy") != identity(archive)
    with pytest.raises(NotFoundError):
        identity(store / "gone")
