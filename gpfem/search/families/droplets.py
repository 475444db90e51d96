"""Starts for dipoles that attract: the trap's smooth cloud, and arrays of droplets in it."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gpfem.analysis.vortices.census import Vortices
from gpfem.energy.collapse import may_collapse
from gpfem.energy.traits import weakest_kernel
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families import vortex_patterns
from gpfem.search.families.starts import Starts
from gpfem.search.families.vortex_counts import Trial, next_trials

# The numbers of droplets in the first round: small ones, and the closed shells of a triangular
# lattice. 0 stands for the smooth cloud. One droplet is the default first start at rest.
_FIRST_COUNTS = (0, 2, 3, 4, 7, 12, 19, 5)
# An array spans this part of the radii of the trap's cloud, which keeps it off the thin rim.
_SPAN = 0.65
# A droplet's width over the distance to the next. Half way there its amplitude is down to e⁻².
_WIDTH = 0.25
# Its greatest width over the cloud's radius along the dipoles. A wider one repels itself and melts.
_SLENDER = 0.2
# But no droplet is narrower than so many healing lengths of its liquid, however flat the trap.
_LEAST_HEALING_LENGTHS = 2.2
# The densities among which that liquid's is sought, a quarter apart.
_DENSITIES = np.geomspace(1e-12, 1e6, 200)


class DropletArrays:
    """The family of starts that tries different numbers of droplets, and then refines the best."""

    def __init__(self, starts: Starts, equation: Equation) -> None:
        self._starts = starts
        axis = equation.kernels[0].axis
        self._trials: dict[int, Trial] = {}
        """By the number of each start so far, the array that it was."""
        box = starts.cloud.box(0.0)
        self._centre = box.mean(axis=1)
        # The droplets stand along the dipoles, so they spread across them.
        self._across, self._radii = _outline_across(np.ptp(box, axis=1) / 2, axis)
        height = 1 / np.linalg.norm(np.divide(axis, np.ptp(box, axis=1) / 2))
        self.widest = max(float(_SLENDER * height), _least_width(equation))
        """The greatest width of a start's droplets; infinite if slender ones would collapse."""

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each number, given the `energies` that the earlier numbers reached."""
        if self._trials:
            reached = {trial: energies[number] for number, trial in self._trials.items()}
            trials = next_trials(reached, len(numbers))
        else:
            trials = [Trial(count, variant=0) for count in _FIRST_COUNTS]
        self._trials.update(zip(numbers, trials, strict=False))
        return [self._array(self._trials[number], number) for number in numbers]

    @property
    def pilot(self) -> PointFunction:
        """The droplet that is likeliest to last, and so shows how narrow and tall others are."""
        return self._array(Trial(1, variant=0), number=0)

    def _array(self, trial: Trial, number: int) -> PointFunction:
        """The trap's cloud times a Gaussian ridge for each droplet. `number` seeds the pattern."""
        if trial.size == 0:
            return self._starts.envelope
        rng = np.random.default_rng([self._starts.seed, number])
        # In a pattern each site has the area π, and the cloud's outline has π times its radii.
        scale = _SPAN * np.sqrt(self._radii.prod() / trial.size)
        aspect = self._radii[0] / self._radii[1]
        sites = scale * vortex_patterns.pattern(trial.size, aspect, trial.variant, rng)
        width = min(_WIDTH * scale * vortex_patterns.SPACING, self.widest)

        def state(x: np.ndarray) -> np.ndarray:
            in_plane = (x - self._centre) @ self._across.T
            z = in_plane[:, 0] + 1j * in_plane[:, 1]
            peaks = sum(np.exp(-(abs(z - site) ** 2) / (2 * width**2)) for site in sites)
            return self._starts.envelope(x) * peaks

        return state


def _least_width(equation: Equation) -> float:
    """That of the narrowest droplet which can last; infinite if no density stops a collapse."""
    if may_collapse(equation):
        return np.inf
    local = mean_field_along(equation, equation.fractions, _DENSITIES, equation.telling_points[0])
    binding = -np.fmin.reduce(local + weakest_kernel(equation) * _DENSITIES)
    if not binding > 0:
        return np.inf
    return float(_LEAST_HEALING_LENGTHS / np.sqrt(equation.masses[0] * binding))


def _outline_across(semi_axes: np.ndarray, direction: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The ellipse that an ellipsoid with `semi_axes` along x, y and z shows from a direction.

    Returns the ellipse's two axes as unit rows, and its radii along them.
    """
    _, _, basis = np.linalg.svd(np.atleast_2d(direction))
    # The first row of that basis is along the direction.
    across = basis[1:]
    squared_radii, turn = np.linalg.eigh(across * semi_axes**2 @ across.T)
    return turn.T @ across, np.sqrt(squared_radii)
