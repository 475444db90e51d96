import numpy as np
import pytest
from support.problems import energy_on, uneven_grid

import gpfem
from gpfem.energy.complex_shift import shifted_inverse
from gpfem.forms import operators


@pytest.mark.parallel
@pytest.mark.timeout(30)
def test_a_form_that_no_shift_makes_definite_is_an_error(monkeypatch):
    energy = energy_on(uneven_grid("interval", 1), 3)
    monkeypatch.setattr(energy.space, "lu_inverse", lambda *_: None)
    # With no margin between the two shifts, raising it gains nothing.
    u, shifts = np.zeros(energy.space.size), np.array([-1e3])
    with pytest.raises(gpfem.SolverError, match="no shift makes it definite"):
        shifted_inverse(energy, operators.a0, u, shifts, 1.0, shifts, "gpfem_evolve_", 1e-8)
