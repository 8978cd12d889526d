"""Fuzz one parser with atheris, in a process of its own, for so many seconds of processor time."""

import os
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.torture.limits import time_limit

_SECONDS_FOR_AN_INPUT = 5
# libFuzzer's own timeout counts wall time, and so would blame a busy machine. Zero is not off.
_OPTIONS = ["-max_len=4096", "-rss_limit_mb=512", "-timeout=3600", "-print_funcs=0"]


def long_form(options):
    from tests.torture.parsers import PARSERS

    for name in options.only or PARSERS:
        yield name, _fuzz(name, options.seconds)


def _fuzz(name, seconds):
    with tempfile.TemporaryDirectory() as corpus:
        command = [sys.executable, "-m", __name__, name, str(seconds), corpus]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, f"{name}:\n{done.stdout[-4000:]}\n{done.stderr[-2000:]}"
    first, *_, last = map(int, re.findall(r" cov: (\d+)", done.stderr))
    return {"inputs": int(done.stdout), "branches reached": last, "by the samples alone": first}


def _run(name, seconds, corpus):
    import atheris

    with atheris.instrument_imports(include=["icat_plugin", "bagit_hooks"]):
        # The reader imports it only when it is first needed.
        import bagit_hooks.reading.bagit.validation  # noqa: F401
        from tests.torture.parsers import PARSERS

    parser, count = PARSERS[name], 0
    for number, sample in enumerate(parser.samples()):
        Path(corpus, f"sample-{number}").write_bytes(sample)
    end = time.process_time() + seconds

    def try_one(data):
        nonlocal count
        with time_limit(_SECONDS_FOR_AN_INPUT):
            parser.check(data)
        count += 1
        if time.process_time() >= end:
            print(count, flush=True)
            os._exit(0)

    def mutate(data, limit, seed):
        chance, of_bytes = random.Random(seed), lambda old: atheris.Mutate(old, limit)
        edited = parser.edit and chance.random() < 0.7 and parser.edit(data, chance, of_bytes)
        return (edited or of_bytes(data))[:limit]

    keep_failures = f"-artifact_prefix={tempfile.gettempdir()}/icat-{name}-"
    mutator = {"custom_mutator": mutate} if parser.edit else {}
    atheris.Setup([sys.argv[0], corpus, keep_failures, *_OPTIONS], try_one, **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    _run(sys.argv[1], float(sys.argv[2]), sys.argv[3])
