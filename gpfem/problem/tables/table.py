"""Typed reading of one table, which notes each value for the problem's JSON form."""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.text.typography import bare_word
from gpfem.problem.text.wording import choices, shown

# Leaves room to double and square a number.
_LARGEST = 1e100
_MOST_COMPONENTS = 16


class Table:
    """Each reader checks a key and records the result in `filled`. No default means required."""

    def __init__(self, name: str, given: Mapping[str, Any]) -> None:
        self.name = name
        self.given = given
        self.filled: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.name}.{key}: {cause}")

    def record[Value](self, key: str, value: Value) -> Value:
        self.filled[key] = value
        return value

    def in_order(self, keys: Collection[str]) -> dict[str, Any]:
        """The recorded values, those of `keys` first and in their order."""
        return {key: self.filled[key] for key in keys if key in self.filled} | self.filled

    def value(self, key: str, default: Any = None) -> Any:
        """The value as given, unchecked and unrecorded."""
        value = self.given.get(key, default)
        if value is None:
            raise self.error(key, "is required.")
        return value

    def inner(self, key: str, example: str) -> "Table":
        """The table that is the value of a key."""
        value = self.value(key)
        if not isinstance(value, dict):
            raise self.error(key, f"expected a table such as {example}, not {shown(value)}.")
        table = Table(f"{self.name}.{key}", value)
        self.record(key, table.filled)
        return table

    def each[Value](
        self, key: str, count: int, read: Callable[["Table"], Value], *, shared: bool = True
    ) -> list[Value]:
        """Read a list with an entry for each component, or if `shared` one value for them all."""
        given = self.given.get(key)
        if shared and not isinstance(given, list):
            return [read(self)] * count
        if not isinstance(given, list) or len(given) != count:
            raise self.error(
                key,
                f"expected a list of {count}, one for each component, not {shown(given)}."
                if count > 1
                else f"there is one component, so {shown(given)} does not fit.",
            )
        entries = [Table(self.name, {key: entry}) for entry in given]
        values = list(map(read, entries))
        self.record(key, [entry.filled[key] for entry in entries])
        return values

    def symmetric(self, key: str, read: Callable[["Table"], float]) -> list[list[float]]:
        """A symmetric matrix, or one value for a matrix of one entry."""
        rows = self.value(key)
        if not isinstance(rows, list):
            return [[read(self)]]
        if not rows or any(not isinstance(row, list) or len(row) != len(rows) for row in rows):
            raise self.error(
                key, f"expected one value, or a square matrix [[a, b], [b, c]], not {shown(rows)}."
            )
        if len(rows) > _MOST_COMPONENTS:
            raise self.error(key, f"has more than {_MOST_COMPONENTS} components.")
        matrix = self.each(key, len(rows), lambda row: row.each(key, len(rows), read))
        for j, k in combinations(range(len(rows)), 2):
            if not math.isclose(matrix[j][k], matrix[k][j], rel_tol=1e-12):
                raise self.error(
                    key,
                    f"the matrix is not symmetric: row {j + 1}, column {k + 1} has "
                    f"{shown(rows[j][k])}, but its mirror image is {shown(rows[k][j])}.",
                )
        return matrix

    def holds_word(self, key: str, word: str) -> bool:
        """Whether the key has this word in any spelling, or is left out."""
        value = self.value(key, word)
        return isinstance(value, str) and bare_word(value) == bare_word(word)

    def word(self, key: str, known: Collection[str], default: str | None = None) -> str:
        if key not in self and default is None:
            raise self.error(key, f"is required.{choices('', known)}")
        value = self.value(key, default)
        written = bare_word(value) if isinstance(value, str) else ""
        for word in known:
            if bare_word(word) == written:
                return self.record(key, word)
        raise self.error(key, f"unknown value {shown(value)}.{choices(written, known)}")

    def flag(self, key: str) -> bool:
        value = self.value(key, False)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, not {shown(value)}.")
        return self.record(key, value)

    def number(self, key: str, default: float | None = None, minimum: float = -math.inf) -> float:
        number = self.as_number(key, self.value(key, default))
        if number < minimum:
            raise self.error(key, f"must be at least {minimum:g}, not {number:g}.")
        return self.record(key, number)

    def positive(self, key: str, default: float | None = None) -> float:
        number = self.number(key, default)
        if number <= 0:
            raise self.error(key, f"must be positive, not {number:g}.")
        return number

    def integer(self, key: str, lowest: int, highest: int, default: int | None = None) -> int:
        return self.record(key, self.as_integer(key, self.value(key, default), lowest, highest))

    def path(self, key: str) -> Path:
        value = self.value(key)
        if not isinstance(value, str) or not value.strip():
            raise self.error(key, f"expected a path in quotes, not {shown(value)}.")
        if min(value) < " ":
            raise self.error(
                key, f"{shown(value)} holds a control character. Write paths with forward slashes."
            )
        return Path(self.record(key, str(Path(value).absolute())))

    def bounds(self, key: str) -> tuple[tuple[float, float], ...]:
        """One to three intervals. A single one needs no outer brackets."""
        value = self.value(key)
        pairs = value if isinstance(value, list) and value and type(value[0]) is list else [value]
        if len(pairs) > 3 or any(not isinstance(pair, list) or len(pair) != 2 for pair in pairs):
            raise self.error(
                key, f"expected 1, 2 or 3 pairs, as in [[-6, 6], [-6, 6]], not {shown(value)}."
            )
        bounds = tuple((self.as_number(key, low), self.as_number(key, high)) for low, high in pairs)
        for lower, upper in bounds:
            if lower >= upper:
                raise self.error(key, f"in [{lower:g}, {upper:g}] the first must be the smaller.")
        self.record(key, [list(pair) for pair in bounds])
        return bounds

    def as_number(self, key: str, value: object) -> float:
        """Checks a value, or an entry of one, without recording it."""
        if isinstance(value, bool) or not isinstance(value, int | float):
            kind = "the text " if isinstance(value, str) else ""
            raise self.error(key, f"expected a number, not {kind}{shown(value)}.")
        if not abs(value) <= _LARGEST:
            raise self.error(
                key, f"must be finite and within ±{_LARGEST:g}, which {shown(value)} is not."
            )
        return float(value)

    def as_integer(self, key: str, value: Any, lowest: int, highest: int) -> int:
        if not (self.as_number(key, value).is_integer() and lowest <= value <= highest):
            raise self.error(
                key, f"must be a whole number from {lowest} to {highest:,}, not {shown(value)}."
            )
        return int(value)
