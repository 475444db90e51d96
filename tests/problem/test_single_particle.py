import numpy as np

from gpfem.problem.build import build_problem


def test_the_bottom_of_a_spin_orbit_band_on_a_wall():
    """With the coupling γ along x, the band of m is V + p²/2 + γmp, whose least is V − γ²/2."""
    model = {"convention": "bao", "potential": "r^2/2", "beta": 1, "spin": 1, "spin_orbit": [2, 0]}
    equation = build_problem({"model": model}, mesh_dimension=None).equation
    wall = np.c_[np.linspace(-6, 6, 301), np.full(301, 5.0)]
    bottom = equation.single_particle(wall).band_bottom(np.zeros(3)) / 2
    excess = bottom - (np.sum(wall**2, axis=1) / 2 - 2)
    # The momenta lie on a grid, so the best misses the least by up to half a spacing.
    spacing = np.diff(np.unique(equation.single_particle(wall).likely_momenta()[..., 0])).max()
    assert np.all((excess >= 0) & (excess <= spacing**2 / 8)) and spacing < 1
