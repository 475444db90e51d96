"""Which starts to try next, given how the earlier ones did. They depend on the seed alone."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

from gpfem.analysis.vortices.census import Vortices
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.collapse import Shrinking, shrinking
from gpfem.energy.traits import attracts, is_convex, is_linear
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families.arrangements import Arrangements
from gpfem.search.families.droplets import DropletArrays
from gpfem.search.families.lattices import Lattices
from gpfem.search.families.spinors import SpinTextures
from gpfem.search.families.starts import Starts
from gpfem.search.families.waves import PlaneWaves


class Family(Protocol):
    """One kind of starts."""

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each number. `best` has the vortices of the lowest minimum, if any."""


class Proposals:
    """The starts for an equation, drawn in turn from the families that suit its terms."""

    def __init__(self, equation: Equation, cloud: Cloud, seed: int) -> None:
        self.equation = equation
        self.cloud = cloud
        self.count = 0
        """How many starts have been proposed."""
        self.starts = [Starts(equation, j, part, seed) for j, part in enumerate(cloud.parts)]
        """The maker of each component's starts."""
        self._families = self._suitable_families()

    def _suitable_families(self) -> list[Family]:
        """The families of starts that suit the equation."""
        equation = self.equation
        first = self.starts[0]
        if equation.components > 1:
            waves = [PlaneWaves(equation, first)] if equation.couples_momenta else []
            textures = [SpinTextures(equation, self.starts)] if equation.spin else []
            return [*waves, *textures, Arrangements(equation, self.starts)]
        if equation.kernels and attracts(equation):
            droplets = DropletArrays(first, equation)
            return [droplets, Lattices(first)] if equation.rotates else [droplets]
        return [Lattices(first)]

    @property
    def droplets(self) -> DropletArrays | None:
        """The family of droplets, if some may hide in a trap's smooth cloud and are stable."""
        first = self._families[0]
        if isinstance(first, DropletArrays) and self.cloud.is_trapped and first.widest < math.inf:
            return first
        return None

    @property
    def needs_search(self) -> bool:
        """False if there is one minimum, or if other starts could only drift or collapse."""
        equation = self.equation
        if is_linear(equation) or is_convex(equation):
            return False
        if not self.cloud.is_trapped:
            # Free fractions may bind in more than one composition.
            has_choice = equation.components > 1 and not equation.constraints.fix_all
            return has_choice or equation.couples_momenta or equation.depends_on_phases
        is_metastable = shrinking(equation) is Shrinking.FALLS_BY_PAIRS
        return not is_metastable or equation.components > 1 or equation.has_gauge_field

    def named(self, name: str) -> PointFunction:
        """The start that a word of `solver.initial` stands for."""
        equation = self.equation
        if equation.components == 1:
            return self.starts[0].named(name)
        first = self._families[0]
        if name == "auto" and isinstance(first, PlaneWaves | SpinTextures) and not equation.rotates:
            return first.lowest()
        return Arrangements(equation, self.starts).named(name)

    def next(
        self, how_many: int, energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> dict[int, PointFunction]:
        """The next `how_many` starts, by their numbers. The families take turns to propose them.

        `energies` has what each earlier start reached, by its number; the user's start is number 1.
        `best` has each component's vortices in the lowest minimum so far, if there is one.
        """
        # The families count from 1 without the user's start, so their start k is number k + 1.
        numbers = range(self.count + 1, self.count + how_many + 1)
        reached = {k: energies[k + 1] for k in range(1, self.count + 1)}
        self.count += how_many
        proposed: dict[int, PointFunction] = {}
        for place, family in enumerate(self._families):
            own = numbers[place :: len(self._families)]
            proposed |= dict(zip(own, family.next(own, reached, best), strict=True))
        return {k + 1: proposed[k] for k in numbers}
