"""Cutting time where the equation jumps or has a pulse, which both runs could step over alike."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.dynamics.fields import may_hide_features, require_finite, values_on
from gpfem.dynamics.runs import InitialValueProblem, Pair
from gpfem.linalg.mpi import on_each

# The fields are followed at so many places in the cloud. More find a narrower beam, and cost more.
_PLACES = 32
# The cloud may move into a beam, so the places are chosen anew so often in an evolution.
_LOOKS = 40
# The fields are followed at so many times over the whole evolution. More find a briefer pulse.
_TIMES = 25_000
# They are smooth in an interval if a polynomial in t of this degree fits them, one above the higher
# order of the two schemes. A higher degree would also fit what their steps cannot follow.
_DEGREE = 7
# An interval has at least four times as many samples as the fit has coefficients, or anything fits.
_FEWEST_TIMES = 4 * (_DEGREE + 1)
# The fit may miss this part of a field's change in the interval. Less would also cut a smooth one.
_MISFIT_OF_CHANGE = 1e-4
# It may also miss what turns the phase by this part of the accuracy. That ends halving at a jump.
_MISFIT_OF_ACCURACY = 3e-3
# Halving ends in any case at this part of the whole time, before the times run out of digits.
_SHORTEST_INTERVAL = 1e-12


def smooth_ends(
    ivp: InitialValueProblem, pair: Pair, end: float, accuracy: float
) -> Iterator[float]:
    """The ends of intervals from the pair's time to `end`, none of which hides a pulse or a jump.

    The pair must reach each before the next is asked for, since the fields are looked at where its
    state has its mass. Collective.
    """
    looks = []
    if any(field.later and may_hide_features(field) for field in ivp.fields.values()):
        # At fixed times, which a resumed run keeps. One that nearly meets an end is left out.
        times, apart = np.linspace(0, ivp.evolution.until, _LOOKS + 1, retstep=True)
        looks = times[(times > pair.record.time + apart / 10) & (times < end - apart / 10)].tolist()
    for time in [*looks, end]:
        yield from _ends_at_present_places(ivp, pair, time, accuracy)


def _ends_at_present_places(
    ivp: InitialValueProblem, pair: Pair, end: float, accuracy: float
) -> list[float]:
    fields = [field for field in ivp.fields.values() if field.later]
    kernels = [kernel for kernel in ivp.equation.kernels if kernel.changes]
    if not fields and not kernels:
        return [end]
    places, until = list(pair.places(_PLACES).T), ivp.evolution.until

    def is_smooth(start: float, end: float) -> bool:
        count = max(int(_TIMES * (end - start) / until), _FEWEST_TIMES)
        times = np.linspace(start, end, count)[:, None]
        # A row for each time, and a column for each field and place.
        columns = [values_on(field, places, times) + 0 * times for field in fields]
        heights = np.hstack(columns + [kernel.strength_at(times) for kernel in kernels])
        if not np.isfinite(heights).all():
            for field in fields:
                require_finite(field, places, times)
        polynomials, _ = np.linalg.qr(chebvander(np.linspace(-1, 1, count), _DEGREE))
        misfits = np.abs(heights - polynomials @ (polynomials.T @ heights)).max(axis=0)
        widths = [column.shape[1] for column in columns] + [1] * len(kernels)
        firsts = np.cumsum([0, *widths[:-1]])
        changes = np.maximum.reduceat(np.ptp(heights, axis=0), firsts)
        allowed = _MISFIT_OF_CHANGE * changes + _MISFIT_OF_ACCURACY * accuracy / (end - start)
        return bool(np.all(np.maximum.reduceat(misfits, firsts) <= allowed))

    def halved(start: float, end: float) -> Iterator[float]:
        if is_smooth(start, end) or end - start < _SHORTEST_INTERVAL * until:
            yield end
        else:
            middle = (start + end) / 2
            yield from halved(start, middle)
            yield from halved(middle, end)

    def merged() -> list[float]:
        """Halving leaves ever shorter intervals on both sides of a jump, which can be joined."""
        cuts = [pair.record.time]
        for cut in halved(pair.record.time, end):
            if len(cuts) > 1 and is_smooth(cuts[-2], cut):
                cuts.pop()
            cuts.append(cut)
        return cuts[1:]

    return on_each(ivp.comm, merged)
