"""The compiled kernel against the plain tree, which defines what it must do."""

import errno
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

import icat_plugin
from icat_plugin import TamperedError
from icat_plugin.base.files import DISK
from icat_plugin.treappad import Forest, Pad
from icat_plugin.treappad.format.entries import MAX_KEY, MAX_PARTS, MAX_VALUE
from tests.icat_plugin.treappad.differential import (
    answers,
    contents,
    damaged,
    is_refusal,
    write_catalog,
)
from tests.support.pads import FAST, new_pad, sealed
from tests.support.trees import TREES, needs_kernel, using

pytestmark = needs_kernel


def on_each(work):
    """What `work(name)` gives, which must be the same on both trees."""
    results = {}
    for name in TREES:
        with using(name):
            results[name] = work(name)
    assert results["kernel"] == results["plain"]
    return results["plain"]


@pytest.mark.parametrize("seed", range(21))
def test_both_write_the_same_bytes_and_give_the_same_answers(tmp_path, seed):
    keys = on_each(lambda name: write_catalog(tmp_path / name, seed))
    on_each(lambda name: contents(tmp_path / name))
    on_each(lambda name: answers(tmp_path / name, keys[::40] + keys[-2:]))


@pytest.mark.parametrize("seed", range(7))
def test_both_refuse_the_same_damage_in_the_same_words(tmp_path, seed):
    folder, chance, refusals = tmp_path / "catalog", random.Random(seed), 0
    keys = write_catalog(folder, seed, most=12)[-4:]
    truth = answers(folder, keys)
    files = {name: data for name, data in contents(folder).items() if name.startswith("tree-")}
    for _ in range(60):
        name = chance.choice(sorted(files))
        (folder / name).write_bytes(damaged(files[name], chance))
        for found, true in zip(on_each(lambda _: answers(folder, keys)), truth, strict=True):
            assert found == true or is_refusal(found)
            refusals += found != true
        (folder / name).write_bytes(files[name])
    assert refusals > 60


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ([(b"", b"", False)], "wrong size"),
        ([(b"k" * (MAX_KEY + 1), b"", False)], "wrong size"),
        ([(b"k", b"v" * (MAX_VALUE + 1), False)], "wrong size"),
        ([(b"y", b"", False), (b"x", b"", False)], "out of order"),
        ([(b"x", b"", False), (b"x", b"", False)], "overwrites"),
        ([(b"old", b"", False)], "overwrites"),
        ([(b"x", b"", True)], "amends the absent key"),
        ([(b"old", b"", True)] * MAX_PARTS, "too many parts"),
    ],
)
def test_both_refuse_the_same_changes(tmp_path, changes, fault):
    def refusal(name):
        with closing(new_pad(tmp_path / name)) as pad:
            sealed(pad, b"old")
            with pytest.raises(TamperedError, match=fault) as raised:
                pad.tree().merge(changes, 2)
        return raised.value.message

    on_each(refusal)


def test_a_file_that_cannot_be_read_is_an_error_of_storage_and_not_damage(tmp_path):
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, b"key")
    (pad.folder / "tree-0001").unlink()
    (pad.folder / "tree-0001").mkdir()

    def failure(_):
        with closing(Pad(FAST, pad.folder)) as opened:
            for _ in range(2):  # the second time, the file is open already
                with pytest.raises(IsADirectoryError) as raised:
                    opened.tree().get(b"key")
        return raised.value.errno

    assert on_each(failure) == errno.EISDIR


def test_trees_in_threads_of_their_own_do_not_disturb_each_other(tmp_path):
    keys = [b"%d" % number for number in range(3000)]
    with closing(new_pad(tmp_path / "0")) as pad:
        sealed(pad, *keys[::2])
    folders = [shutil.copytree(pad.folder, tmp_path / name) for name in "1234"]

    def work(folder):
        with closing(Pad(FAST, folder)) as pad:
            sealed(pad, *keys[1::2])
            assert all(pad.tree().get(key).value == key for key in keys)
        return contents(folder)

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(work, folders)) == [work(pad.folder)] * 4


def test_a_tree_that_is_not_in_the_page_cache_gives_the_same_answers(tmp_path):
    keys = [b"%05d" % number for number in range(6000)]
    new_pad(tmp_path / "catalog", skip=3).close()
    with closing(Pad(DISK, tmp_path / "catalog")) as pad:
        sealed(pad, *((key, key * 60) for key in keys[::2]))

    def first(asked, ask=Forest.first_present):
        with closing(Pad(FAST, pad.folder)) as cold:
            cold.segments[0].file(1).expect_random_reads()
            cold.segments[0].file(1).evict()
            return ask(cold.tree(), sorted(asked))

    assert first(keys, Forest.values) == [None if int(key) % 2 else key * 60 for key in keys]
    assert on_each(lambda _: first(keys[1::2])) is None
    for present in (0, 2, 510, 512, 514, 4000, 5998):
        assert first({*keys[1::2], keys[present], keys[5998]}) == keys[present]


def test_a_kernel_of_other_sources_is_not_used_and_says_so(tmp_path):
    package = Path(icat_plugin.__file__).parent
    copy = shutil.copytree(package, tmp_path / "icat_plugin")
    ask = [sys.executable, "-c", "import icat_plugin.treappad as t; print(t.describe_kernel())"]
    assert subprocess.check_output(ask, cwd=tmp_path) == b"compiled kernel\n"
    with (copy / "treappad/tree/kernel/merge.pxi").open("a") as source:
        source.write("# A later edit.\n")
    said = subprocess.check_output(ask, cwd=tmp_path)
    assert said == b"plain Python tree, as the compiled kernel is out of date\n"
