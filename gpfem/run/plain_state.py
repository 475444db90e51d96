"""A result's u as plain finite elements, whether or not it is stored with a carrier."""

from gpfem.errors import InputError
from gpfem.output.state_file import StoredState
from gpfem.problem.tables.keys import declaration
from gpfem.run.no_state import require_envelope
from gpfem.spaces.state import State

# Multiplying a carrier in adds at most this L² error, unless the state has far more already.
_TOLERANCE = 1e-8
# It may add this part of the state's own estimated error.
_SHARE_OF_ERROR = 0.01
# The product may have so many times `max_unknowns`, which is one more halving of all cells in 3D.
_EXCESS_UNKNOWNS = 8


def require_state(stored: StoredState) -> State:
    """u itself. Raises InputError if there is none, or if it is too large. Collective."""
    envelope = require_envelope(stored)
    if stored.carrier is None:
        return envelope
    from gpfem.spaces.plain_elements import multiplied  # SciPy is slow to import.

    tolerance = max(_TOLERANCE, _SHARE_OF_ERROR * (stored.summary.get("error_estimate") or 0))
    asked = stored.tables.get("discretization", {}).get("max_unknowns")
    most = _EXCESS_UNKNOWNS * (asked or declaration("discretization.max_unknowns").default)
    state = multiplied(envelope, stored.carrier, tolerance, most)
    if state is None:
        raise InputError(
            "this cloud moves or expands so fast that it is stored as an envelope times a phase. "
            f"As plain finite elements it would have more than {most:,} unknowns, which is "
            f"{_EXCESS_UNKNOWNS} × discretization.max_unknowns. Result.sample and gpfem export "
            "give its values, its momentum and its column densities at any size."
        )
    return state
