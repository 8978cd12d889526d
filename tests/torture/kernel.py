"""Compile the kernel anew, to fuzz it under sanitizers and to switch off each hash comparison."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import hatch_build
from icat_plugin import TamperedError
from icat_plugin.treappad import Pad
from icat_plugin.treappad.format.entries import AFTER_ALL_KEYS
from icat_plugin.treappad.tree.nodes import Subtree
from tests.icat_plugin.treappad import differential
from tests.support.pads import FAST, sealed
from tests.support.trees import TREES, using
from tests.torture.limits import time_limit

CHECKOUT = Path(__file__).parents[2]
_SANITIZERS = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_TESTS = "tests/icat_plugin/treappad"

# Each call of `differs`, by the text around it, with a test file that should miss it.
COMPARISONS = {
    "differs(node.digest, top.digest)": "test_kernel.py",
    "differs(digest, entry_hash)": "test_forged_files.py",
    "differs(found.digest, top.digest)": "test_kernel.py",
    "differs(self.recent[slot].digest, digest)": "test_kernel.py",
    "differs(node_after(place[0]).digest, digest)": "test_kernel.py",
    "differs(node.digest, draft.before.digest)": "test_vectors.py",
}
_SWITCH = """
from libc.stdlib cimport atoi, getenv
cdef int switched_off = atoi(getenv("KERNEL_STEP_OFF"))
"""


def long_form(options):
    parts = {"comparisons": switch_off_each, "sanitizers": lambda: fuzz(options.seconds)}
    for name, part in parts.items():
        if not options.only or name in options.only:
            yield name, part()


def uses_of_differs():
    """The lines of the kernel's sources that compare two hashes."""
    sources = (CHECKOUT / hatch_build.FOLDER).glob("*.p[yx][xi]")
    lines = [line for source in sources for line in source.read_text().splitlines()]
    return [line for line in lines if "differs(" in line and "cdef" not in line]


def switch_off_each():
    """Have each comparison in turn find any two hashes equal, and see that a test fails."""
    with tempfile.TemporaryDirectory() as folder:
        kernel = _copy(Path(folder))
        for source in kernel.glob("*.p[yx][xi]"):
            text = source.read_text().replace('include "basics', f'{_SWITCH}include "basics')
            for step, comparison in enumerate(COMPARISONS, 1):
                text = text.replace(comparison, f"(switched_off != {step} and {comparison})")
            source.write_text(text)
        hatch_build.compile_kernel(Path(folder), Path(folder, hatch_build.LIBRARY), ["-O0"])

        def run(step, *files):
            tests = [f"{_TESTS}/{file}" for file in files]
            command = [sys.executable, "-m", "pytest", "-xq", "-k", "kernel", *tests]
            return _run(command, folder, KERNEL_STEP_OFF=str(step))

        whole = run(0, *set(COMPARISONS.values()))
        assert whole.returncode == 0, whole.stdout[-4000:]
        for step, (comparison, file) in enumerate(COMPARISONS.items(), 1):
            assert run(step, file).returncode == 1, f"No test fails without {comparison}."
    return {"removed and caught": len(COMPARISONS)}


def fuzz(seconds):
    """Feed damaged trees to a kernel with the address and undefined-behaviour sanitizers."""
    asked = [os.environ.get("CC") or "cc", "-print-file-name=libasan.so"]
    runtime = subprocess.run(asked, capture_output=True, text=True, check=True).stdout.strip()
    with tempfile.TemporaryDirectory() as folder:
        _copy(Path(folder))
        hatch_build.compile_kernel(Path(folder), Path(folder, hatch_build.LIBRARY), _SANITIZERS)
        command = [sys.executable, "-m", __name__, str(seconds)]
        # Python leaves memory behind at its exit, and its own allocator would hide overruns.
        sanitized = {"ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
        done = _run(command, folder, LD_PRELOAD=runtime, **sanitized)
    assert done.returncode == 0, f"{done.stdout[-1000:]}\n{done.stderr[:6000]}"
    return dict(zip(_COUNTED, map(int, done.stdout.splitlines()[-1].split()), strict=True))


def _copy(folder):
    for name in ("icat_plugin", "tests", "docs"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "hatch_build.py"):
        shutil.copy(CHECKOUT / name, folder)
    return folder / hatch_build.FOLDER


def _run(command, folder, **variables):
    environment = os.environ | variables | {"PYTHONPATH": f"{folder}{os.pathsep}{CHECKOUT}"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


_COUNTED = ("catalogs", "damaged files", "refusals", "true answers", "reads at any address")


def _fuzz_catalog(folder, seed, counts):
    chance = random.Random(seed)
    keys = differential.write_catalog(folder, seed, most=chance.choice([6, 20, 200]))[-4:]
    truth, sound = differential.answers(folder, keys), differential.contents(folder)
    for _ in range(30):
        name = chance.choice(sorted(name for name in sound if name.startswith("tree-")))
        (folder / name).write_bytes(differential.damaged(sound[name], chance))
        counts["damaged files"] += 1
        for found, true in zip(differential.answers(folder, keys), truth, strict=True):
            assert found == true or differential.is_refusal(found)
            counts["true answers" if found == true else "refusals"] += 1
        with closing(Pad(FAST, folder)) as pad:
            # A forger can point anywhere, so every byte may be taken for the start of a node.
            start = int(name.removeprefix("tree-")) << 30
            for _ in range(60):
                top = Subtree(b"\x01" * 32, start + chance.randrange(len(sound[name]) + 9))
                counts["reads at any address"] += 2
                with suppress(TamperedError):
                    pad.nodes[0].node(top)
                with suppress(TamperedError):
                    pad.nodes[0].scan(top, b"", AFTER_ALL_KEYS, 100)
        if chance.random() < 0.2:
            copy = shutil.copytree(folder, folder.with_name("sealed again"))
            with suppress(TamperedError), closing(Pad(FAST, copy)) as pad:
                sealed(pad, b"a key of no seed", (keys[0], b"+", True))
            shutil.rmtree(copy)
        (folder / name).write_bytes(sound[name])


def _main(seconds):
    loaded = Path(sys.modules[TREES["kernel"].__module__].__file__)
    assert loaded.is_relative_to(Path.cwd())
    assert b"__asan_report" in loaded.read_bytes()
    counts, end = Counter(), time.process_time() + seconds
    while time.process_time() < end:
        print("seed", counts["catalogs"], flush=True)
        with tempfile.TemporaryDirectory() as scratch, using("kernel"), time_limit(120):
            _fuzz_catalog(Path(scratch, "catalog"), counts["catalogs"], counts)
        counts["catalogs"] += 1
    print(*(counts[name] for name in _COUNTED))


if __name__ == "__main__":
    _main(float(sys.argv[1]))
