"""How closely to follow a first state that is not smooth, such as one with a jump of its phase.

Its error falls only like a low power of the bandwidth. So halving it may cost a hundred times more,
and is worth that only if the accuracy is then met. A state's `roughness` is its L² error on the
finest grid that was tried. Nothing here is collective.
"""

import math

ROUGH_NODES = {1: 2048, 2: 160**2, 3: 56**3}
"""By dimension, the nodes beyond which a grid is refined only for a state that is smooth."""

ROUGHLY_RESOLVED = 0.03
"""Above this error a state's own waves may be what a grid lacks, so it is not yet called rough."""

# An accuracy of so many times the roughness is within reach. The estimate then ends near it.
_WITHIN_REACH = 5.0
# The estimate can still end half as high again, so a warning advises so many times the roughness.
_ADVISED = 10.0
# Within reach, the guard zones may hold this part of the accuracy, as an amplitude,
_SHARE_OF_ACCURACY = 0.125
# but always so many times the roughness, or the state's own short waves would ask for more nodes.
_LEAST_TOLERANCE = 1.0
# If the accuracy is out of reach, they may hold so many times the roughness. That spares most of
# the nodes and the steps, and the fastest waves, for which the box would have to grow.
_CHEAP_TOLERANCE = 4.0
# A cheap tolerance is no larger than this, so that the grid still holds the cloud's own waves.
_MOST_CHEAP_TOLERANCE = 0.06


def advised_accuracy(roughness: float, accuracy: float) -> float:
    """About the tightest that such a state's evolution meets; infinite if this is within reach."""
    return _ADVISED * roughness if accuracy < _WITHIN_REACH * roughness else math.inf


def least_tolerance(roughness: float, accuracy: float) -> float:
    """The amplitude that the guard zones may hold in any case; 0 for a state that is smooth."""
    tolerance = min(_CHEAP_TOLERANCE * roughness, _MOST_CHEAP_TOLERANCE)
    if accuracy >= _WITHIN_REACH * roughness:
        tolerance = min(tolerance, _SHARE_OF_ACCURACY * accuracy)
    return max(tolerance, _LEAST_TOLERANCE * roughness)
