"""Where a condensate lies, and how finely it varies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

type Mask = Callable[[np.ndarray], np.ndarray]
"""Says which points lie in the domain. It may be collective: all ranks ask about the same."""

_MERGED_SAMPLES = 4000


@dataclass(frozen=True)
class Gaussian:
    centre: np.ndarray
    covariance: np.ndarray
    """Of the density."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        return np.exp(-np.vecdot(offsets @ np.linalg.inv(self.covariance), offsets) / 4)


@dataclass(frozen=True)
class Cloud:
    level: float
    """μ, in the henning convention."""
    depth: float
    """μ − min W. Times the mass, it is the inverse square of the healing length."""
    wavenumber: float
    """Of the fastest variation: vortex cores, and the phase that winds round the rim."""
    wavenumbers: np.ndarray
    """The same by axis, and less where there are no vortices to resolve."""
    centre: complex
    semi_axes: tuple[complex, complex]
    """Of an ellipse round the cloud as seen along z, with points of the plane as x + iy."""
    axes: list[np.ndarray]
    actions: list[np.ndarray]
    """Along each axis, a lower bound of S at the coordinates in `axes`. The tail is exp(−S)."""
    bound: Gaussian | None = None
    """The shape into which attraction draws the cloud, if it does."""
    escape: float = np.inf
    """Where no trap holds it, the energy of a gas that has spread out."""
    far_away: float = np.inf
    """Where attraction varies in space, the least energy of a small cloud far outside the trap."""
    parts: Sequence["Cloud"] = ()
    """Those of the components."""

    @property
    def is_trapped(self) -> bool:
        return self.escape == np.inf

    def spanning(self, periodic: Sequence[int], bounds: np.ndarray) -> "Cloud":
        """Along a periodic axis it may come back from beyond either end."""
        axes, actions = list(self.axes), list(self.actions)
        for k in periodic:
            axes[k] = np.linspace(bounds[k, 0], bounds[k, 1], len(axes[k]))
            actions[k] = np.zeros(len(axes[k]))
        return replace(self, axes=axes, actions=actions)

    def box(self, action: float) -> np.ndarray:
        """The bounds at which the density has fallen by exp(−2 action)."""
        bounds = []
        for x, actions in zip(self.axes, self.actions, strict=True):
            within = x[actions <= action]
            bounds.append([within[0] - (x[1] - x[0]), within[-1] + (x[1] - x[0])])
        return np.array(bounds)


def merged(clouds: Sequence[Cloud]) -> Cloud:
    """One that holds them all, and is as fine as any. The rest is the first one's."""
    if len(clouds) == 1:
        return clouds[0]
    axes, actions = [], []
    for k in range(len(clouds[0].axes)):
        ends = [cloud.axes[k][[0, -1]] for cloud in clouds]
        axes.append(x := np.linspace(np.min(ends), np.max(ends), _MERGED_SAMPLES))
        each = [np.interp(x, cloud.axes[k], cloud.actions[k], np.inf, np.inf) for cloud in clouds]
        # Between two clouds that lie apart, neither has samples.
        least = np.min(each, axis=0)
        actions.append(np.where(np.isinf(least), least[np.isfinite(least)].max(), least))
    return replace(
        clouds[0],
        depth=max(cloud.depth for cloud in clouds),
        wavenumber=max(cloud.wavenumber for cloud in clouds),
        wavenumbers=np.max([cloud.wavenumbers for cloud in clouds], axis=0),
        axes=axes,
        actions=actions,
    )
