"""The numbers in the sections of an MSH file. Each count is checked against the bytes there."""

import re
from collections.abc import Iterator

import numpy as np

from gpfem.errors import InputError

INT, SIZE, FLOAT = "<i4", "<i8", "<f8"


class Section:
    """The numbers of one section, taken from the front."""

    def __init__(self, name: str, body: bytes, binary: bool) -> None:
        self.name, self.binary = name, binary
        self.rest = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, count: int, kind: str | np.dtype) -> np.ndarray:
        length = count * np.dtype(kind).itemsize if self.binary else count
        if not 0 <= length <= len(self.rest):
            raise InputError(f"is damaged: ${self.name} holds less than it announces")
        taken, self.rest = self.rest[:length], self.rest[length:]
        if self.binary:
            return taken.view(kind)
        return taken if kind == FLOAT else taken.astype(np.int64)

    def integers(self, count: int, kind: str) -> list[int]:
        return self.take(count, kind).tolist()

    def tags(self) -> list[int]:
        """A list that follows its length."""
        return self.integers(self.integers(1, SIZE)[0], INT)

    def leading_count(self) -> int:
        """MSH 2.2 opens a section with a line of text, even in a binary file."""
        if not self.binary:
            return self.integers(1, INT)[0]
        line = self.rest[:32].tobytes().partition(b"\n")[0]
        self.rest = self.rest[len(line) + 1 :]
        return int(line)

    def finish(self) -> None:
        if self.rest.tobytes().strip():
            raise InputError(f"is damaged: ${self.name} holds more than it announces")


def sections(data: bytes, name: str, binary: bool) -> Iterator[Section]:
    """Every section of this name."""
    for start in re.finditer(rb"\$%b[ \t\r]*\n" % name.encode(), data):
        end = data.find(b"$End" + name.encode(), start.end())
        if end < 0:
            raise InputError(f"is truncated: ${name} has no $End{name}")
        yield Section(name, data[start.end() : end], binary)
