"""Real-time problems drawn at random, each with the split-step settings that an expert would find.

The benchmark runs them as it does the listed ones. Nothing here uses gpfem.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from baselines.everyday_dynamics import Case, Grid, ground_state, run, truth
from scipy import fft

type Wave = tuple[Grid, np.ndarray]

# The reference is refined until that changes it by less than this part of the accuracy.
REFERENCE_SHARE = 0.03
# The expert's box and grid may each take this part of the accuracy, and the steps take the rest.
SPACE_SHARE = 0.4
# Boxes and grids are tried at sizes that differ by this factor.
SIZE_STEP = 1.12
# Comparing two grids takes a dense matrix for each axis, and this many points make it 1 GB.
MAX_POINTS = 8000


def drawn(seed: int, count: int) -> Iterator[tuple[str, Case]]:
    """Problems with their kinds, in turn in 1D and in 2D. Their boxes and steps are guesses."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(f"{rng.uniform(low, high):.3g}")

    for number in range(count):
        is_line = number % 2 == 0
        trap = f"{between(0.4, 0.9)}*x^2" + ("" if is_line else f" + {between(0.4, 0.9)}*y^2")
        if rng.random() < 0.25:
            trap += f" + {between(0.002, 0.02)}*x^4"
        along = "x" if is_line else f"({between(0.5, 1)}*x + {between(-0.7, 0.7)}*y)"
        beam = f"(x - {between(0.5, 2)}*sin({between(0.5, 2)}*t))^2" + ("" if is_line else " + y^2")
        shift = f"(x - {between(-1.5, 1.5)})"
        vortex = f"({shift} + i*y)/sqrt({shift}^2 + y^2 + {between(0.1, 0.5)})"
        soliton = f"0.8*tanh({between(1, 4)}*{shift}) + 0.6*i"
        fast = 1.0 if is_line else 0.3
        # By kind: the longest time, and what happens at t = 0.
        kinds = {
            "kick": (3, {"imprint": f"exp({between(2, 40 * fast)}*i*{along})"}),
            "lens": (2, {"imprint": f"exp({between(-0.7, 0.7)}*i*x^2)"}),
            "defect": (4, {"imprint": soliton if is_line else vortex}),
            "release": (10, {"potential": "0"}),
            "quench": (8, {"potential": f"{between(0.4, 1.8)}*({trap}) + {between(-1, 1)}*x"}),
            "shake": (8, {"potential": f"{trap} + {between(0.2, 1.5)}*x*sin({between(1, 4)}*t)"}),
            "squeeze": (8, {"potential": f"({trap})*(1 + 0.3*sin({between(1, 4)}*t))"}),
            "stir": (4, {"potential": f"{trap} + {between(1, 4)}*tanh(t)^2*exp(-({beam}))"}),
            "lattice": (
                1,
                {"potential": f"{trap} + {between(2, 10)}*cos({between(2, 7 * fast + 1)}*x)^2"},
            ),
            "pulse": (
                0.3,
                {"potential": f"{trap} + {between(20, 100)}*cos({between(2, 15 * fast)}*x)^2*on"},
            ),
        }
        kind = str(rng.choice(list(kinds)))
        longest, change = kinds[kind]
        until = between(0.3 * longest, longest)
        if kind == "pulse":
            # It ends with a step of the script, whose counts are multiples of 10.
            change["potential"] = change["potential"].replace("*on", f"*(t < {until / 10:.6g})")
        beta = between(0, 150) if rng.random() < 0.85 else between(-2, 0)
        guess = ((16.0,), (256,)) if is_line else ((9.0, 9.0), (64, 64))
        accuracy = 1e-4 if is_line else 1e-3
        yield kind, Case(trap, beta, until, accuracy, *guess, steps=20, **change)


def tuned(case: Case) -> tuple[Case, Wave]:
    """About the cheapest settings that meet the case's accuracy, and a converged last state."""
    start = ground_state(case)

    @cache
    def ended(case: Case) -> Wave:
        return run(case, start)[:2]

    def extrapolated(case: Case) -> Wave:
        (grid, coarse), (_, fine) = ended(case), ended(_more_steps(case))
        return grid, (4 * fine - coarse) / 3

    # The first grid must hold the imprint, or all larger ones might alias it alike.
    while _beyond_grid(case, start) > REFERENCE_SHARE * case.accuracy:
        case = _resized(case, points=1.3)
    wanted = REFERENCE_SHARE * case.accuracy

    def is_narrow(case: Case) -> bool:
        return distance(ended(case), ended(_resized(case, box=1.3))) > wanted

    def has_long_steps(case: Case) -> bool:
        return distance(ended(case), ended(_more_steps(case))) > 10 * case.accuracy

    while True:
        finer = _resized(case, points=1.3)
        if _resonates(finer) or has_long_steps(finer):
            case = _more_steps(case)
        elif distance(ended(case), ended(finer)) > wanted:
            # A cloud that passes the box's end has a kink there, which no grid resolves.
            case = _resized(finer, box=1.3) if is_narrow(case) else finer
        elif is_narrow(case):
            case = _resized(case, box=1.3)
        elif distance(extrapolated(case), extrapolated(_more_steps(case))) > wanted:
            case = _more_steps(case)
        else:
            break
    reference, ample = extrapolated(_more_steps(case)), ended(case)

    def holds(smaller: Case) -> bool:
        return distance(ended(smaller), ample) < np.sqrt(2) * SPACE_SHARE * case.accuracy

    case = _smallest(case, lambda c: _resized(c, box=1 / SIZE_STEP), holds)
    case = _smallest(case, lambda c: _resized(c, points=1 / SIZE_STEP), holds)

    def meets(case: Case) -> bool:
        return distance(ended(case), reference) < case.accuracy

    while not meets(case):
        case = _more_steps(case)
    return _smallest(case, lambda c: replace(c, steps=10 * int(c.steps / 12)), meets), reference


def converged(case: Case) -> Wave:
    """The last state of a listed case, more exact than the baseline's own `truth` is.

    That has 1.15 times the box, which the fast tails of the vortex still leave.
    """
    if not case.periodic and len(case.points) < 3:
        case = _resized(case, box=1.5)
    return truth(case, ground_state(case))


def distance(one: Wave, other: Wave) -> float:
    """At the best global phase, on the second grid, which must be about as large as the first."""
    return other[0].distance(one[0].resample(one[1], other[0]), other[1])


def _beyond_grid(case: Case, start: Wave) -> float:
    """How far the first state's interpolant on the case's grid is from the first state."""

    def first(case: Case) -> Wave:
        grid = Grid(case.half_widths, case.points)
        u = start[0].resample(start[1], grid) * grid.evaluate(case.imprint or "1")
        return grid, grid.normalised(u)

    return distance(first(case), first(_resized(case, points=1.3)))


def _resonates(case: Case) -> bool:
    """Whether a step turns the shortest wave by more than pi.

    Such waves grow (Weideman and Herbst, 1986), which would be taken for too coarse a grid.
    """
    fastest = Grid(case.half_widths, case.points).kinetic.max()
    return bool(fastest * case.until / case.steps > np.pi)


def _smallest(case: Case, smaller: Callable[[Case], Case], holds: Callable[[Case], bool]) -> Case:
    while (trial := smaller(case)) != case and trial.steps and holds(trial):
        case = trial
    return case


def _more_steps(case: Case) -> Case:
    return replace(case, steps=2 * case.steps)


def _resized(case: Case, box: float = 1.0, points: float = 1.0) -> Case:
    """With a box and a density of points that are so many times its own."""
    counts = tuple(fft.next_fast_len(round(box * points * n)) for n in case.points)
    if max(counts) > MAX_POINTS:
        raise SystemExit(f"No reference within {MAX_POINTS} points an axis for {case}")
    return replace(case, half_widths=tuple(box * a for a in case.half_widths), points=counts)
