"""What happened in one run: counted always, and told if it is being traced."""

from collections import Counter


class Log:
    def __init__(self, trace=None):
        self.counts = Counter()
        self._trace = trace

    def note(self, group, what, *details):
        self.counts[group, what] += 1
        if self._trace:
            self._trace(" ".join([f"{group}: {what}", *map(str, details)]))
