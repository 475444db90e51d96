"""What a caller of a linear solver may expect of its preconditioner.

Soft modes are the directions of tiny curvature, such as those that move vortices. A preconditioner
that is built from the form itself approximates it along them too. One that knows only the Laplacian
and the potential does not, and leaves them to the iteration.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PreconditionerQuality:
    slowdown: int
    """How many times more iterations to allow than with a preconditioner built from the form."""
    renewing_pays: bool
    """Whether it gets better by being rebuilt as the state moves."""
    newton_pays: bool
    """Whether Newton's method reaches a loose tolerance sooner than L-BFGS does."""

    def iteration_limit(self, usual: int) -> int:
        """The limit to set, given the `usual` one for a preconditioner built from the form."""
        return self.slowdown * usual


BUILT_FROM_THE_FORM = PreconditionerQuality(slowdown=1, renewing_pays=True, newton_pays=True)
BLIND_TO_SOFT_MODES = PreconditionerQuality(slowdown=10, renewing_pays=False, newton_pays=False)
