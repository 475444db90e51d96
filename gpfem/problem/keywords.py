"""What to solve and on which space: the problem file's tables, for Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

type _Potential = float | str | Mapping[str, Any] | Callable[[Any], Any]


def _coupling(term: str, least: float) -> Any:
    """The key of a further local term, as it stands beside β/2 |u|⁴ in the energy."""
    return field(default=None, metadata={"term": term, "least": least})


@dataclass(frozen=True, kw_only=True)
class Model:
    """The keys of `[model]`, with `[parameters]` and `[domain]`.

    `potential` is a number, a formula, or a function of an array x of shape (3, n). `domain` is
    the table as a dict, a DOLFINx mesh, or None for free space. A matrix `beta` makes a mixture.
    """

    convention: str
    potential: _Potential | Sequence[_Potential]
    beta: float | Sequence[Sequence[float]]
    omega: float | Sequence[float] = 0.0
    fractions: Sequence[float] | None = None
    masses: Sequence[float] | None = None
    rabi: float | None = None
    quintic: float | None = _coupling("quintic/3 |u|⁶", least=0)
    lhy: float | None = _coupling("2/5 lhy |u|⁵", least=0)
    dipolar: float | None = None
    dipole_axis: Sequence[float] | None = None
    domain: Any = None
    parameters: Mapping[str, float] | None = None


COUPLINGS = {key.name: key.metadata for key in fields(Model) if key.metadata}


@dataclass(frozen=True, kw_only=True)
class Discretization:
    """The keys of `[discretization]`. What is left out, gpfem chooses."""

    cell: str | None = None
    cells: int | Sequence[int] | None = None
    degree: int | None = None
    accuracy: float | None = None
    max_unknowns: int | None = None
