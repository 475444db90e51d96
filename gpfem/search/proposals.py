"""Which starts to try next, given how the earlier ones did. They depend on the seed alone."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from gpfem.analysis.vortices.census import Vortices
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.traits import attracts, is_convex, may_collapse
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families.arrangements import Arrangements
from gpfem.search.families.droplets import DropletArrays
from gpfem.search.families.lattices import Lattices
from gpfem.search.families.starts import Starts


class Family(Protocol):
    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each number. `best` has the vortices of the lowest minimum, if any."""


class Proposals:
    def __init__(self, equation: Equation, cloud: Cloud, seed: int) -> None:
        self.equation, self.cloud, self.count = equation, cloud, 0
        self._parts = [
            Starts(*pair, seed) for pair in zip(equation.components, cloud.parts, strict=True)
        ]
        self._families: list[Family] = [Lattices(self._parts[0])]
        if len(self._parts) > 1:
            self._families = [Arrangements(equation, self._parts)]
        elif equation.dipoles and attracts(equation):
            droplets = DropletArrays(self._parts[0], equation.dipoles)
            self._families = [droplets, *self._families[: equation.rotates]]

    @property
    def needs_search(self) -> bool:
        """Not if there is one minimum, or if other starts could only drift or collapse."""
        equation = self.equation
        is_fragile = may_collapse(equation, len(self.cloud.axes)) and len(self._parts) == 1
        return self.cloud.is_trapped and not (
            equation.is_linear or is_convex(equation) or (is_fragile and not equation.rotates)
        )

    def named(self, name: str) -> PointFunction:
        if len(self._parts) == 1:
            return self._parts[0].named(name)
        return Arrangements(self.equation, self._parts).named(name)

    def next(
        self, number: int, energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> dict[int, PointFunction]:
        """So many new starts. They and the `energies` go by number, and the user's start is 1."""
        numbers = range(self.count + 1, self.count + number + 1)
        reached = {k: energies[k + 1] for k in range(1, self.count + 1)}
        self.count += number
        proposed: dict[int, PointFunction] = {}
        for place, family in enumerate(self._families):
            own = numbers[place :: len(self._families)]
            proposed |= dict(zip(own, family.next(own, reached, best), strict=True))
        return {k + 1: proposed[k] for k in numbers}
