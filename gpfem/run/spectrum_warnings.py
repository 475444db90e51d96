"""What a user should know about a spectrum. Nothing here is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpfem.problem.spec import Problem
from gpfem.run.spectrum import Limit

# A list of modes names so many, and then only says how many more there are.
_MOST_NAMED = 6
# A state is another one if its energy has changed by so many times the solve's estimate,
_BEYOND_ESTIMATE = 10
# and by this part of the modes' accuracy, which the spaces for those may miss of it.
_BEYOND_ACCURACY = 0.1


def about_accuracy(
    problem: Problem, errors: np.ndarray, allowed: np.ndarray, limit: Limit | None
) -> list[str]:
    """A warning if some estimate is above what is allowed. With no `limit` the mesh was fixed."""
    is_missed = errors > allowed
    if not is_missed.any():
        return []
    causes = {
        None: "the result has discretization.cells, and so stays on its mesh",
        Limit.CAPACITY: "a finer mesh would exceed discretization.max_unknowns = "
        f"{problem.discretization.max_unknowns:,} or the memory",
        Limit.BOX: "they reach the wall of the widest box that could be made",
        Limit.NO_GAIN: "finer meshes gain no more",
        Limit.STATE: "the state does not converge on a finer mesh",
    }
    return [
        f"the accuracy was not met for {_named(is_missed)}, with an estimated error of up to "
        f"{errors[is_missed].max():.1e}: {causes[limit]}"
    ]


def has_moved(summary: Mapping[str, Any], energy: float, accuracy: float) -> bool:
    """Whether a state with this energy is another than the summary's, which has an estimate."""
    allowed = _BEYOND_ESTIMATE * summary["energy_error_estimate"] + _BEYOND_ACCURACY * accuracy
    return abs(energy - summary["energy"]) > allowed


def about_moving(summary: Mapping[str, Any], energy: float, accuracy: float) -> list[str]:
    """A warning if the state `has_moved`."""
    if not has_moved(summary, energy, accuracy):
        return []
    return [
        f"on a finer mesh the state has become another, with E = {energy:.7g} in place of "
        f"{summary['energy']:.7g}, and these are its modes. Solve with a smaller "
        "discretization.accuracy"
    ]


def about_continuum(are_free: np.ndarray) -> list[str]:
    """A warning if nothing binds some modes."""
    if not are_free.any():
        return []
    return [
        f"nothing but the box holds {_named(are_free)}. Such values stand for a continuum of free "
        "atoms, and tend to its lower edge as the box grows"
    ]


def about_stability(
    values: np.ndarray, errors: np.ndarray, index: int | None, symmetries: int, keeps_m: bool
) -> list[str]:
    """Warnings if Bogoliubov modes grow or have a negative frequency, or if others must.

    `errors` are those of the values, and `index` is the state's number of negative curvatures.
    `keeps_m` says that its magnetisation is fixed.
    """
    frequencies, growth = values.real, values.imag
    warnings = []
    if growth.any():
        fastest = growth.argmax()
        verb = "is" if growth[fastest] > errors[fastest] else "may be"
        warnings.append(
            f"the state {verb} dynamically unstable: a mode grows at the rate {growth.max():.3g}"
        )
    is_negative = (growth == 0) & (frequencies < 0)
    if np.any(is_negative & (frequencies < -errors)):
        if keeps_m and index == 0:
            warnings.append(
                "the modes of negative frequency change the magnetisation: the state is a minimum "
                "only since that is fixed. As all atoms share one m, frequencies are those of the "
                "laboratory's frame, linear Zeeman shift included"
            )
        else:
            warnings.append("the state is energetically unstable: a mode has a negative frequency")
    # A negative frequency takes two negative curvatures, and each growing mode one. So may
    # the mode of each of the `symmetries`, which is not listed.
    found = 2 * is_negative.sum() + np.count_nonzero(growth)
    if index is not None and found + symmetries < index:
        warnings.append(
            f"these modes account for {found} of the state's {index} negative curvatures. Others, "
            "which may grow, are not listed: ask for more modes"
        )
    return warnings


def _named(is_meant: np.ndarray) -> str:
    """As in "modes 4, 5"."""
    numbers = np.flatnonzero(is_meant) + 1
    named = ", ".join(map(str, numbers[:_MOST_NAMED]))
    if len(numbers) > _MOST_NAMED:
        named += f" and {len(numbers) - _MOST_NAMED} more"
    return f"{'mode' if len(numbers) == 1 else 'modes'} {named}"
