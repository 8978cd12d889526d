"""Tell a hang from a busy machine, by counting processor time."""

import signal
from contextlib import contextmanager


class Hang(BaseException):
    """Not an Exception, so that the code under test cannot catch it by accident."""


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise Hang(f"Still running after {seconds} seconds of processor time.")

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
