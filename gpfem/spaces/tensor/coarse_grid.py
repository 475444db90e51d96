"""A collocation grid round the cloud of a state on elements. Everything is collective."""

from math import prod

import numpy as np

from gpfem.linalg.mpi import largest, smallest
from gpfem.spaces.tensor.fitted_grids import Spectrum
from gpfem.spaces.tensor.products import AxisMatrix, along_all, along_all_x_last
from gpfem.spaces.tensor.space import TensorSpace

# The grid's box ends at this part of the peak amplitude, beyond the vortices of the rim.
_RIM = 2e-3
# Its shortest waves hold this part of what the search's may, so that it does not pin soft modes.
_FINE = 0.02
# If it then has more than this part of the elements' unknowns,
_MOST_OF_UNKNOWNS = 0.25
# they hold this part instead.
_ROUGH = 0.5


class CoarseGrid:
    """The `CoarseSpace` of a tensor space at the state u, which has that depth."""

    def __init__(self, fine: TensorSpace, u: np.ndarray, depth: float) -> None:
        self._fine = fine
        spectrum = Spectrum(fine.state(u), _box_of_cloud(fine, u), fine.is_real)
        unknowns = fine.width * prod(cells - 1 for cells in spectrum.coarsest_cells(_FINE * depth))
        share = _FINE if unknowns <= _MOST_OF_UNKNOWNS * fine.unknowns else _ROUGH
        self.space = spectrum.coarsest_grid(share * depth)
        self._to_nodes = [
            AxisMatrix(coarse.at(axis.nodes))
            for coarse, axis in zip(self.space.axes, fine.axes, strict=True)
        ]

    def interpolated(self, vector: np.ndarray) -> np.ndarray:
        return self.space.from_grid(self._fine.axes, self._fine.as_array(vector), self._fine.comm)

    def prolonged(self, vector: np.ndarray) -> np.ndarray:
        array = self.space.as_array(vector)
        return self._fine.as_vector(along_all(self._fine.comm, self._to_nodes, array))

    def restricted(self, form: np.ndarray) -> np.ndarray:
        matrices = [matrix.transposed for matrix in self._to_nodes]
        array = self._fine.as_array(form)
        return self.space.as_vector(along_all_x_last(self._fine.comm, matrices, array))


def _box_of_cloud(space: TensorSpace, u: np.ndarray) -> np.ndarray:
    """The box beyond which every component is faint, as [axis, lower or upper]."""
    amplitudes = np.abs(space.values(u))
    peaks = largest(space.comm, amplitudes, axis=1)
    within = space.points[(amplitudes > _RIM * peaks[:, None]).any(axis=0)]
    lowest, highest = smallest(space.comm, within, axis=0), largest(space.comm, within, axis=0)
    box = space.mesh.bounds.copy()
    for k, axis in enumerate(space.axes):
        if k not in space.mesh.periodic:
            box[k, 0] = axis.nodes[axis.nodes < lowest[k]].max(initial=box[k, 0])
            box[k, 1] = axis.nodes[axis.nodes > highest[k]].min(initial=box[k, 1])
    return box
