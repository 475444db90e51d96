"""From laboratory units to the bao convention, and back.

With ω the reference trap frequency, lengths are in ℓ = √(ħ/mω) and energies in ħω. Then

    V = ½ Σ (ω_k/ω)² x_k²,    Ω = ω_rotation/ω,    β = 4πNa/ℓ,

and each frozen axis k, in the ground state of its oscillator, multiplies β by √(ω_k/2πω).
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.laboratory.species import read_species_mass
from gpfem.problem.laboratory.units import constant, hertz, kilograms, metres, split_quantity
from gpfem.problem.spec import Equation, Potential, Units
from gpfem.problem.tables.functions import finite, read_formula, require_dimension
from gpfem.problem.tables.model import TO_HENNING
from gpfem.problem.tables.table import Table

_GEOMETRIES = {"3d": 3, "quasi-2d": 2, "quasi-1d": 1}
_FACTOR = TO_HENNING["bao"]


def geometry_dimension(table: Table) -> int:
    return _GEOMETRIES[table.word("geometry", _GEOMETRIES, "3d")]


def read_experiment(
    table: Table, parameters: Mapping[str, float], dimension: int
) -> tuple[Equation, Units]:
    """The dimensionless equation of an `[experiment]`, and its units."""
    if (own := geometry_dimension(table)) != dimension:
        raise table.error("geometry", f"makes the problem {own}D, but the domain is {dimension}D.")
    mass, atoms = _mass(table), table.number("atoms", minimum=1)
    scattering_length = _quantity(table, "scattering_length", metres)
    if scattering_length < 0:
        raise table.error("scattering_length", "is negative, but attraction is not supported.")
    trap = _trap_frequencies(table)
    rotation = _quantity(table, "rotation_frequency", hertz, "0 Hz")
    if rotation != 0 and dimension == 1:
        raise table.error("rotation_frequency", "must be 0 in 1D, where nothing can rotate.")

    frequency = trap[0] if dimension == 1 else min(trap[:2])
    length = math.sqrt(constant("hbar") / (mass * 2 * math.pi * frequency))
    ratios = [along_axis / frequency for along_axis in trap]
    beta = 4 * math.pi * atoms * scattering_length / length
    beta *= math.prod(math.sqrt(frozen / (2 * math.pi)) for frozen in ratios[dimension:])
    if not math.isfinite(_FACTOR * beta):
        raise table.error("scattering_length", "gives an interaction that is not finite.")
    potential = _potential(table, parameters, ratios[:dimension])
    equation = Equation(
        "bao", potential, _FACTOR * rotation / frequency, {"beta": np.array([[_FACTOR * beta]])}
    )
    return equation, Units(
        mass, atoms, length, frequency, min(ratios[dimension:], default=math.inf)
    )


def laboratory(units: Units, summary: Mapping[str, Any]) -> dict[str, Any]:
    """The units, and the results of a summary in µm, Hz (E/h) and nK (E/k_B)."""
    micrometres = 1e6 * units.length
    nanokelvins = 1e9 * constant("planck_constant") * units.frequency / constant("k_B")
    observables = summary["observables"]
    dimension = len(observables["rms_radii"])
    density_key = "peak_density_per_um" + (str(dimension) if dimension > 1 else "")
    return {
        "scales": {
            "mass_kg": units.mass,
            "atoms": units.atoms,
            "length_um": micrometres,
            "frequency_hz": units.frequency,
            "energy_nk": nanokelvins,
        },
        "energy_per_atom_hz": _scaled(summary["energy"], units.frequency),
        "energy_per_atom_nk": _scaled(summary["energy"], nanokelvins),
        "chemical_potential_hz": _scaled(summary["chemical_potential"], units.frequency),
        "chemical_potential_nk": _scaled(summary["chemical_potential"], nanokelvins),
        "rms_radii_um": _scaled(observables["rms_radii"], micrometres),
        density_key: _scaled(observables["peak_density"], units.atoms / micrometres**dimension),
        "healing_length_um": _scaled(observables["healing_length"], micrometres),
        "vortex_positions_um": _scaled(summary["vortices"]["positions"], micrometres),
    }


def _scaled(value: Any, unit: float) -> Any:
    """Takes None, a number, or lists of them: vortex lines differ in length."""
    if value is None:
        return None
    if hasattr(value, "__len__"):
        return [_scaled(entry, unit) for entry in value]
    return float(value) * unit


def _mass(table: Table) -> float:
    if "species" in table and "mass" in table:
        raise table.error("mass", "cannot be given with experiment.species. Keep one.")
    if "species" in table:
        return read_species_mass(table)
    if "mass" not in table:
        raise table.error("species", "is required, as in '87Rb', unless experiment.mass is given.")
    mass = _quantity(table, "mass", kilograms)
    if mass <= 0:
        raise table.error("mass", "must be positive.")
    return mass


def _trap_frequencies(table: Table) -> list[float]:
    key = "trap_frequencies"
    values = table.value(key)
    if not isinstance(values, list) or len(values) != 3:
        raise table.error(
            key, 'expected three, along x, y and z, as in ["20 Hz", "20 Hz", "200 Hz"].'
        )
    frequencies = [hertz(f"experiment.{key}", value) for value in values]
    if min(frequencies) <= 0:
        raise table.error(key, "must all be positive.")
    table.record(key, [_spelling(key, value) for value in values])
    return frequencies


def _quantity(
    table: Table, key: str, convert: Callable[[str, object], float], default: str | None = None
) -> float:
    value = table.value(key, default)
    table.record(key, _spelling(key, value))
    return convert(f"experiment.{key}", value)


def _spelling(key: str, value: object) -> str:
    """The same text for "20Hz" and "20.0 Hz", so that stored problems compare equal."""
    number, unit = split_quantity(f"experiment.{key}", value)
    return f"{repr(number).removesuffix('.0')} {unit}"


def _potential(table: Table, parameters: Mapping[str, float], ratios: list[float]) -> Potential:
    key = "experiment.potential"
    trap = parse_formula(key, _harmonic_trap(ratios, digits=17), {})
    description = _harmonic_trap(ratios, digits=6)
    if "potential" not in table:
        table.record("potential", None)
        return Potential(finite(key, trap, float, _FACTOR), True, description)
    extra = read_formula(table, "potential", parameters)
    require_dimension(key, extra, len(ratios))
    total = finite(key, lambda points: trap(points) + extra(points), float, _FACTOR)
    return Potential(total, extra.smooth, f"{description} + ({table.filled['potential']})")


def _harmonic_trap(ratios: list[float], digits: int) -> str:
    squares = (
        f"{axis}^2" if ratio == 1 else f"({ratio:.{digits}g}*{axis})^2"
        for axis, ratio in zip("xyz", ratios, strict=False)
    )
    return f"0.5 * ({' + '.join(squares)})"
