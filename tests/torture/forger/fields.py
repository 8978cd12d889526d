"""Fields of a binary format, and the other values that a forger tries in each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Field:
    """Where one field lies in a file.

    `kind` is `number`, `bytes`, `hash`, `address`, or `distance` back from the address `base`.
    """

    file: str
    name: str
    at: int
    size: int
    kind: str
    base: int = 0

    def read(self, files):
        return files[self.file][self.at : self.at + self.size]

    def written(self, files, value):
        data = files[self.file]
        return files | {self.file: data[: self.at] + value + data[self.at + self.size :]}

    def __str__(self):
        return f"{self.name} at byte {self.at} of {self.file}"


class Reader:
    """Takes a file apart from the front, and lists its fields."""

    def __init__(self, file, data):
        self.file, self.data, self.at, self.fields = file, data, 0, []

    def take(self, name, size, kind="bytes", base=0):
        if size:
            self.fields.append(Field(self.file, name, self.at, size, kind, base))
        self.at += size
        return self.data[self.at - size : self.at]

    def number(self, name, size, kind="number"):
        return int.from_bytes(self.take(name, size, kind))

    def record(self):
        version = self.number("a record's version", 1)
        for name, size in (("number", 4), ("time", 8)):
            self.number(f"a record's {name}", size)
        for _ in range(self.number("a record's trees", 1) if version == 2 else 1):
            self.take("a record's root", 32, "hash")
        self.number("a record's count", 8)
        self.number("a record's last noted", 4)
        self.take("a record's notes", self.number("a record's body length", 4))

    def change(self):
        kind = self.number("a change's kind", 1)
        sizes = self.number("a key's length", 2), self.number("a value's length", 2)
        return kind, self.take("a key", sizes[0]), self.take("a value", sizes[1])

    @property
    def has_more(self):
        return self.at < len(self.data)


def other_values(field, files, fields):
    """The limits, the neighbours, and what a few fields of the same name hold."""
    old, top = field.read(files), 256**field.size
    number = int.from_bytes(old)
    numbers = [0, number ^ 1]
    if field.kind == "number":
        numbers += [1, 2, number - 1, number + 1, number ^ top >> 1, top - 1]
    alike = [f.read(files) for f in fields if (f.name, f.size) == (field.name, field.size)]
    ring = list(dict.fromkeys(alike))
    place = ring.index(old)
    values = [(n % top).to_bytes(field.size) for n in numbers]
    values += [ring[place - 1], ring[(place + 1) % len(ring)]]
    return [value for value in dict.fromkeys(values) if value != old]


def field_edits(files, fields):
    """Each field with each other value, as (what was done, the files)."""
    for field in fields:
        for value in other_values(field, files, fields):
            yield f"{field} is {value.hex()[:24]}", field.written(files, value)


def span_edits(files, name, spans):
    """Whole items dropped, repeated, swapped with the next, and made the last."""
    data = files[name]
    for (start, end), after in zip(spans, [*spans[1:], None], strict=True):
        edits = {
            "dropped": data[:start] + data[end:],
            "repeated": data[:end] + data[start:],
            "the last": data[:end],
        }
        if after:
            swapped = data[slice(*after)] + data[end : after[0]] + data[start:end]
            edits["swapped"] = data[:start] + swapped + data[after[1] :]
        for what, edited in edits.items():
            if edited != data:
                yield f"the item at byte {start} of {name} is {what}", files | {name: edited}
