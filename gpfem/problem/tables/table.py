"""Typed reading of one table, which notes each value for the problem's JSON form."""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.formulas.coefficient import Coefficient, agree
from gpfem.problem.tables.keys import declaration
from gpfem.problem.text.typography import bare_word
from gpfem.problem.text.wording import choices, shown

LARGEST = 1e100
"""The bound on a number's size, which leaves room to double and square it."""

# Bounds the work that a matrix can ask for, which grows with the pairs of components.
_MOST_COMPONENTS = 16


class Table:
    """One table of a problem: its dotted `name`, the values `given`, and those `filled` in.

    Methods such as `number` and `word` check a key's value, record it in `filled`, and return it. A
    key that is left out takes the `default` passed to them, or else the one that `keywords.py`
    declares. With neither, it is required.
    """

    def __init__(self, name: str, given: Mapping[str, Any]) -> None:
        self.name = name
        self.given = given
        self.filled: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def error(self, key: str, cause: str) -> InputError:
        """An error to raise, whose message starts with the dotted key."""
        return InputError(f"{self.name}.{key}: {cause}")

    def record[Value](self, key: str, value: Value) -> Value:
        """Notes a key's value in `filled`, and returns it."""
        self.filled[key] = value
        return value

    def in_order(self, keys: Collection[str]) -> dict[str, Any]:
        """The recorded values, those of `keys` first and in their order."""
        return {key: self.filled[key] for key in keys if key in self.filled} | self.filled

    def value(self, key: str, default: Any = None) -> Any:
        """The value as given or else its default, unchecked and unrecorded."""
        value = self.given.get(key, self._default(key, default))
        if value is None:
            raise self.error(key, "is required.")
        return value

    def inner(self, key: str, example: str) -> "Table":
        """The table that is the value of a key. `example` shows one, for the error message."""
        value = self.value(key)
        if not isinstance(value, dict):
            raise self.error(key, f"expected a table such as {example}, not {shown(value)}.")
        table = Table(f"{self.name}.{key}", value)
        self.record(key, table.filled)
        return table

    def each[Value](
        self, key: str, count: int, read: Callable[["Table"], Value], *, shared: bool = True
    ) -> list[Value]:
        """A value for each of `count` components, from a list or, if `shared`, from one for all.

        `read` is given a table in which `key` holds one entry, and returns that entry's value.
        """
        given = self.given.get(key)
        if shared and not isinstance(given, list):
            return [read(self)] * count
        if not isinstance(given, list) or len(given) != count:
            if count == 1:
                raise self.error(key, f"there is one component, so {shown(given)} does not fit.")
            raise self.error(
                key, f"expected a list of {count}, one for each component, not {shown(given)}."
            )
        entries = [Table(self.name, {key: entry}) for entry in given]
        values = list(map(read, entries))
        self.record(key, [entry.filled[key] for entry in entries])
        return values

    def matrix_size(self, key: str) -> int:
        """The number of rows of a square matrix, whose entries are not read. One value makes 1."""
        rows = self.value(key)
        if not isinstance(rows, list):
            return 1
        if not rows or any(not isinstance(row, list) or len(row) != len(rows) for row in rows):
            raise self.error(
                key, f"expected one value, or a square matrix [[a, b], [b, c]], not {shown(rows)}."
            )
        if len(rows) > _MOST_COMPONENTS:
            raise self.error(key, f"has more than {_MOST_COMPONENTS} components.")
        return len(rows)

    def symmetric(
        self, key: str, read: Callable[["Table"], Coefficient]
    ) -> list[list[Coefficient]]:
        """A symmetric matrix, with `read` as for `each`. One value makes a 1 × 1 matrix."""
        rows, size = self.value(key), self.matrix_size(key)
        if not isinstance(rows, list):
            return [[read(self)]]
        matrix = self.each(key, size, lambda row: row.each(key, size, read))
        for j, k in combinations(range(size), 2):
            if not agree(matrix[j][k], matrix[k][j]):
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
        """The one of the `known` words that the key holds, in whatever spelling."""
        if key not in self and self._default(key, default) is None:
            raise self.error(key, f"is required.{choices('', known)}")
        value = self.value(key, default)
        written = bare_word(value) if isinstance(value, str) else ""
        for word in known:
            if bare_word(word) == written:
                return self.record(key, word)
        raise self.error(key, f"unknown value {shown(value)}.{choices(written, known)}")

    def flag(self, key: str) -> bool:
        """A key that is true or false."""
        value = self.value(key)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, not {shown(value)}.")
        return self.record(key, value)

    def number(self, key: str, default: float | None = None, minimum: float = -math.inf) -> float:
        """A finite number that is at least `minimum`."""
        number = self.as_number(key, self.value(key, default))
        if number < minimum:
            raise self.error(key, f"must be at least {minimum:g}, not {number:g}.")
        return self.record(key, number)

    def positive(self, key: str, default: float | None = None) -> float:
        """A finite number above 0."""
        number = self.number(key, default)
        if number <= 0:
            raise self.error(key, f"must be positive, not {number:g}.")
        return number

    def integer(self, key: str, lowest: int, highest: int, default: int | None = None) -> int:
        """A whole number from `lowest` to `highest`, both included."""
        return self.record(key, self.as_integer(key, self.value(key, default), lowest, highest))

    def path(self, key: str) -> Path:
        """A path, made absolute. It need not exist."""
        value = self.value(key)
        if not isinstance(value, str) or not value.strip():
            raise self.error(key, f"expected a path in quotes, not {shown(value)}.")
        if any(character < " " for character in value):
            raise self.error(
                key, f"{shown(value)} holds a control character. Write paths with forward slashes."
            )
        return Path(self.record(key, str(Path(value).absolute())))

    def bounds(self, key: str) -> tuple[tuple[float, float], ...]:
        """The lower and upper ends of one to three intervals. One needs no outer brackets."""
        value = self.value(key)
        is_nested = isinstance(value, list) and len(value) > 0 and isinstance(value[0], list)
        pairs = value if is_nested else [value]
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
        """`value` as a finite number, unrecorded. It is the value of `key`, or an entry of it."""
        if isinstance(value, bool) or not isinstance(value, int | float):
            kind = "the text " if isinstance(value, str) else ""
            raise self.error(key, f"expected a number, not {kind}{shown(value)}.")
        if not abs(value) <= LARGEST:  # written so that NaN fails too
            raise self.error(
                key, f"must be finite and within ±{LARGEST:g}, which {shown(value)} is not."
            )
        return float(value)

    def as_integer(self, key: str, value: Any, lowest: int, highest: int) -> int:
        """`value` as a whole number from `lowest` to `highest`, unrecorded. Errors name `key`."""
        if not (self.as_number(key, value).is_integer() and lowest <= value <= highest):
            raise self.error(
                key, f"must be a whole number from {lowest} to {highest:,}, not {shown(value)}."
            )
        return int(value)

    def _default(self, key: str, passed: Any) -> Any:
        """The default that a reader passed, or else the declared one, or else None."""
        if passed is not None:
            return passed
        return declaration(f"{self.name}.{key}").default
