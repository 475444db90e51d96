"""Telling that a cloud collapses, before its core outruns every grid. Collective.

By the virial theorem a cloud goes on shrinking while its attraction pulls harder than its kinetic
energy pushes. That is a collapse if the energy has no lower bound, and no loss can halt it.
"""

from gpfem.dynamics.progress import Trouble
from gpfem.dynamics.runs import InitialValueProblem, Pair

# The peak density has grown by this factor in a collapse that is sure. Waiting longer adds only a
# few percent to the time, at many times the cost.
_SURE_GROWTH = 20.0
# A part of a cloud may collapse while the rest expands. The pull then only nears the push from
# below, and reaches this part of it
_NEARLY = 0.8
# when the peak has grown by this factor.
_PARTIAL_GROWTH = 50.0
# A space that cannot get finer halts a collapse early. This growth is then enough,
_UNRESOLVED_GROWTH = 3.0
# with this part of the push.
_UNRESOLVED_PULL = 0.8


def collapses(ivp: InitialValueProblem, pair: Pair) -> bool:
    """Whether the pair's cloud is collapsing. This keeps the record's `least_peak` too."""
    record, peak = pair.record, pair.peak_at_nodes
    record.least_peak = min(peak, record.least_peak or peak)
    is_unresolved = Trouble.OUTGREW_MESH in record.troubles
    if peak <= record.least_peak * (_UNRESOLVED_GROWTH if is_unresolved else _SURE_GROWTH):
        return False
    if any(loss.depends_on_state for loss in ivp.evolution.dissipation.losses):
        return False
    if is_unresolved:
        least_pull = _UNRESOLVED_PULL
    else:
        least_pull = _NEARLY if peak > _PARTIAL_GROWTH * record.least_peak else 1.0
    energy = pair.samples().energy(ivp.equation.terms)
    pull = ivp.equation.dimension * (energy.interaction - energy.mean_field)
    if pull < least_pull * 2 * energy.kinetic:
        return False
    from gpfem.energy.collapse import may_collapse  # Few evolutions get this far.

    return may_collapse(ivp.equation.at(record.time))
