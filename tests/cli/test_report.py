import pytest

from gpfem.cli.report import point_text, spectrum_text


@pytest.mark.parametrize("energy", [0.5, -0.04166665815, -1.234567891e-5])
@pytest.mark.parametrize("turning", [0.0, -123.4567, 12345.6789])
def test_the_numbers_of_a_sweep_stand_apart(energy, turning):
    point = {"energy": energy, "angular_momentum": turning, "vortices": {"count": 3}}
    words = point_text("a", point | {"value": -1.234567e-9, "converged": True}).split()
    assert words[3:] == ["E", "=", str(energy), "L", "=", f"{turning:.4f}", "3", "vortices"]


def test_a_spectrum_shows_only_the_digits_that_hold():
    values = [-0.0000012, 1.23456789, 29.4712, 0.5]
    answer = {"eigenvalues": values, "error_estimates": [3e-5, 6e-5, 9.0, None]}
    shown = [line.split()[1] for line in spectrum_text(answer).splitlines()]
    assert shown == ["0.0000", "1.235", "29", "0.5000000000"]
