"""Where a condensate lies, and how finely it varies.

Outside the cloud the amplitude decays like exp(−S), where S is called the action. W is the
confining potential: V − Ω²r²/4 for a rotating trap.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

type Mask = Callable[[np.ndarray], np.ndarray]
"""Says which points lie in the domain. It may be collective: all ranks ask about the same."""

# The samples along each axis of a merged cloud: as many as any of its parts has.
_MERGED_SAMPLES = 4000


@dataclass(frozen=True)
class Gaussian:
    """A cloud whose density is a normal distribution."""

    centre: np.ndarray
    covariance: np.ndarray
    """The covariance matrix of the density."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The amplitude at the points, which is 1 at the centre."""
        offsets = points - self.centre
        return np.exp(-np.vecdot(offsets @ np.linalg.inv(self.covariance), offsets) / 4)


@dataclass(frozen=True)
class Cloud:
    """A guess at a ground state's extent and scales, made before any solve."""

    level: float
    """The chemical potential μ, in the henning convention."""
    depth: float
    """μ − min W. Times the mass, it is the inverse square of the healing length."""
    wavenumber: float
    """The wavenumber of the fastest variation: vortex cores, and the phase round the rim."""
    wavenumbers: np.ndarray
    """The wavenumber to resolve along each axis, which is less where there are no vortices."""
    centre: complex
    """The centre of an ellipse round the cloud as seen along z, as x + iy."""
    semi_axes: tuple[complex, complex]
    """The two semi-axes of that ellipse, each as x + iy."""
    axes: list[np.ndarray]
    """For each axis, the evenly spaced coordinates at which the cloud is sampled."""
    actions: list[np.ndarray]
    """For each axis, a lower bound of the action S at the coordinates in `axes`."""
    bound: Gaussian | None = None
    """The shape into which attraction draws the cloud, if it does."""
    escape: float = np.inf
    """Where no trap holds it, the energy of a gas that has spread out; nan if unknown."""
    far_away: float = np.inf
    """Where attraction varies in space, the least energy of a small cloud far outside the trap."""
    wave_profiles: Mapping[int, np.ndarray] = field(default_factory=dict)
    """For axes with currents, the wavenumber on the planes through `axes`, over its greatest.

    Only a lone repulsive component has any. An interface or a droplet may be steep anywhere.
    """
    close_rival: np.ndarray | None = None
    """Where no trap holds it, another well, if no trial state can tell which binds it better."""
    parts: Sequence["Cloud"] = ()
    """The cloud of each component by itself."""

    @property
    def is_trapped(self) -> bool:
        """Whether a trap or a wall holds the cloud, and not attraction alone."""
        return self.escape == np.inf

    def spanning(self, periodic: Sequence[int], bounds: np.ndarray) -> "Cloud":
        """The cloud spread over all of the `bounds` along the `periodic` axes.

        There it may lie anywhere, since it comes back from beyond either end.
        """
        axes, actions = list(self.axes), list(self.actions)
        for k in periodic:
            axes[k] = np.linspace(bounds[k, 0], bounds[k, 1], len(axes[k]))
            actions[k] = np.zeros(len(axes[k]))
        profiles = {k: some for k, some in self.wave_profiles.items() if k not in periodic}
        return replace(self, axes=axes, actions=actions, wave_profiles=profiles)

    def box(self, action: float) -> np.ndarray:
        """The box outside which the density is below exp(−2 action), as [axis, lower or upper]."""
        bounds = []
        for x, actions in zip(self.axes, self.actions, strict=True):
            within = x[actions <= action]
            spacing = x[1] - x[0]
            bounds.append([within[0] - spacing, within[-1] + spacing])
        return np.array(bounds)

    def in_radii(self, points: np.ndarray) -> np.ndarray:
        """The points from the cloud's centre, with each axis scaled so that its edge is at ±1."""
        box = self.box(0.0)
        return 2 * (points - box.mean(axis=1)) / np.ptp(box, axis=1)


def merged(clouds: Sequence[Cloud]) -> Cloud:
    """A cloud that covers all these, and is as deep and fine as any; otherwise like the first."""
    if len(clouds) == 1:
        return clouds[0]
    axes, actions = [], []
    for k in range(len(clouds[0].axes)):
        ends = [cloud.axes[k][[0, -1]] for cloud in clouds]
        x = np.linspace(np.min(ends), np.max(ends), _MERGED_SAMPLES)
        by_cloud = [
            np.interp(x, cloud.axes[k], cloud.actions[k], left=np.inf, right=np.inf)
            for cloud in clouds
        ]
        least = np.min(by_cloud, axis=0)
        axes.append(x)
        # Between two clouds that lie apart neither has samples, so take the greatest known action.
        actions.append(np.where(np.isinf(least), least[np.isfinite(least)].max(), least))
    return replace(
        clouds[0],
        depth=max(cloud.depth for cloud in clouds),
        wavenumber=max(cloud.wavenumber for cloud in clouds),
        wavenumbers=np.max([cloud.wavenumbers for cloud in clouds], axis=0),
        axes=axes,
        actions=actions,
        wave_profiles={},
    )
