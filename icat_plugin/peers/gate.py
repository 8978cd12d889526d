"""Decide from its envelope alone whether a request may be read. No I/O."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field

from icat_plugin.peers.envelope import Envelope
from icat_plugin.peers.messages import MAX_BODY_BYTES, MAX_TEXT, Refusal, RefusalCode

MAX_SKEW_MILLISECONDS = 300_000


class RefusedError(Exception):
    def __init__(self, code: RefusalCode, reason: str) -> None:
        super().__init__(code, reason)
        self.refusal = Refusal(code, reason[:MAX_TEXT])


@dataclass
class _Sender:
    allowance: float
    counted_at: int
    nonces: OrderedDict[bytes, int] = field(default_factory=OrderedDict)


class Gate:
    """Refuses replays, floods and oversized bodies from senders whose signature was checked."""

    def __init__(self, requests_per_minute: int, now: float) -> None:
        self._rate = requests_per_minute
        # Nonces from before the start are unknown, so requests dated before it are refused.
        self._started = round(now * 1000)
        self._senders: dict[str, _Sender] = {}
        self._lock = threading.Lock()

    def admit(self, envelope: Envelope, now: float) -> None:
        if envelope.length > MAX_BODY_BYTES:
            raise RefusedError("size", f"A body may have at most {MAX_BODY_BYTES} bytes.")
        milliseconds = round(now * 1000)
        with self._lock:
            self._started = min(self._started, milliseconds)
            earliest = max(self._started, milliseconds - MAX_SKEW_MILLISECONDS)
            if not earliest <= envelope.milliseconds <= milliseconds + MAX_SKEW_MILLISECONDS:
                raise RefusedError("clock", "The request is old, or the two clocks differ.")
            sender = self._senders.setdefault(envelope.sender, _Sender(self._rate, milliseconds))
            while sender.nonces and next(iter(sender.nonces.values())) < earliest:
                sender.nonces.popitem(last=False)
            # Before the rate, so that an eavesdropper cannot spend an origin's allowance.
            if envelope.nonce in sender.nonces:
                raise RefusedError("replay", "This request was seen before.")
            self._spend(sender, milliseconds)
            sender.nonces[envelope.nonce] = envelope.milliseconds

    def _spend(self, sender: _Sender, milliseconds: int) -> None:
        earned = max(milliseconds - sender.counted_at, 0) * self._rate / 60_000
        sender.allowance = min(sender.allowance + earned, self._rate)
        sender.counted_at = milliseconds
        if sender.allowance < 1:
            raise RefusedError("rate", f"An origin may send {self._rate} requests a minute.")
        sender.allowance -= 1
