"""What the mutated copy of the source calls, at each step that can be switched off."""

import os
from collections import defaultdict
from contextlib import contextmanager

off = None
# For each step, the tests in which it made a difference. No other test can miss it.
mattered = defaultdict(set)


def note(step):
    mattered[step].add(os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0])


def value(step, found, lenient):
    if bool(found) != lenient:
        note(step)
    return lenient if step == off else found


@contextmanager
def watching(step, is_sync):
    try:
        yield
    except Exception:
        note(step)
        raise
    if is_sync:
        note(step)
