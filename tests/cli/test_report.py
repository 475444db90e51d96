import pytest

from gpfem.cli.report import point_text


@pytest.mark.parametrize("energy", [0.5, -0.04166665815, -1.234567891e-5])
@pytest.mark.parametrize("turning", [0.0, -123.4567, 12345.6789])
def test_the_numbers_of_a_sweep_stand_apart(energy, turning):
    point = {"energy": energy, "angular_momentum": turning, "vortices": {"count": 3}}
    words = point_text("a", point | {"value": -1.234567e-9, "converged": True}).split()
    assert words[3:] == ["E", "=", str(energy), "L", "=", f"{turning:.4f}", "3", "vortices"]
