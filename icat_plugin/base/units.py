"""Durations and sizes, in the spellings that people use."""

import math
import re

from icat_plugin.base.text import counted
from icat_plugin.base.times import DAY, HOUR, MINUTE, WEEK

_SECONDS = {
    spelling: seconds
    for spellings, seconds in {
        "ms": 0.001,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": MINUTE,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
        "w wk week weeks": WEEK,
        "mo month months": 30 * DAY,
        "y yr year years": 365 * DAY,
    }.items()
    for spelling in spellings.split()
}
_NAMED_INTERVALS = {
    "hourly": "1h",
    "daily": "1d",
    "weekly": "1w",
    "monthly": "1mo",
    "quarterly": "3mo",
    "yearly": "1y",
}
_BYTES = {"b": 1, "byte": 1, "bytes": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("i", 1024), ("", 1024))
}
_BITS = {
    prefix + suffix: 1000**power / 8
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix in ("bit", "bits")
}
_NUMBER = r"\d{1,20}(?:\.\d{1,20})?"
_TERM = rf"({_NUMBER})\s*([a-z]+)\s*"


class Duration(float):
    """Seconds. A bare number is seconds; a month is 30 days."""

    @classmethod
    def parse(cls, given: object) -> "Duration":
        """Read a number of seconds, or text such as "2 hours". Raises ValueError."""
        text = str(given).strip().lower()
        text = _NAMED_INTERVALS.get(text, text)
        if re.fullmatch(_NUMBER, text):
            return cls(text)
        terms = re.findall(_TERM, text) if re.fullmatch(f"(?:{_TERM})+", text) else []
        if not terms or any(unit not in _SECONDS for _, unit in terms):
            raise ValueError(f'{given!r} is not a duration such as "90s", "1h30m" or "30 days"')
        return cls(sum(float(number) * _SECONDS[unit] for number, unit in terms))


class Size(int):
    """Bytes, or bytes a second. kB and MB count in thousands; KiB, MiB, K and M in 1024s."""

    @classmethod
    def parse(cls, given: object) -> "Size":
        """Read a number of bytes, or text such as "500 MB". Raises ValueError."""
        text = str(given).strip().lower().removesuffix("/s")
        match = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)\s*", text)
        if match and match[2] in _BITS:
            return cls(math.ceil(float(match[1]) * _BITS[match[2]]))
        if not match or (match[2] or "b") not in _BYTES:
            raise ValueError(f'{given!r} is not a size such as "500 MB" or "2GiB"')
        return cls(math.ceil(float(match[1]) * _BYTES[match[2] or "b"]))


def doubt_about(given: str, parsed: float) -> str:
    """How a duration or size was read, if people mean two things by its spelling."""
    if re.search(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?!\d)", given):
        return f'"{given}", whose point was read as a decimal point. Write thousands without one.'
    if isinstance(parsed, Duration) and re.fullmatch(rf"\s*{_NUMBER}\s*M\s*", given):
        return f'"{given}", which was read as minutes. Write "minutes" or "months".'
    if isinstance(parsed, Size) and re.search(r"[KMGT]i?b\b|[kmgt]i?b/s", given):
        read = f"{format_size(parsed)}, in bytes and not bits"
        return f'"{given}", which was read as {read}. Write MB for bytes, or Mbit for bits.'
    return ""


def format_size(size: float) -> str:
    """A number of bytes for people to read, as in "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.1f} {unit}" if size < 10 and unit != "bytes" else f"{size:.0f} {unit}"


def format_duration(seconds: float) -> str:
    """The duration in its largest fitting unit, as in "3 days"."""
    for unit in ("day", "hour", "minute", "second"):
        if seconds >= 2 * _SECONDS[unit] or seconds == _SECONDS[unit]:
            break
    return counted(round(seconds / _SECONDS[unit]), unit)
