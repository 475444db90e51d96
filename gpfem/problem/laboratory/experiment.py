"""From laboratory units to the bao convention, and back.

With ω the reference trap frequency, lengths are in ℓ = √(ħ/mω) and energies in ħω. Then

    V = ½ Σ (ω_k/ω)² x_k²,    Ω = ω_rotation/ω,    β = 4πNa/ℓ,

and each frozen axis k, in the ground state of its oscillator, multiplies β by √(ω_k/2πω). In a
mixture m is the first component's mass, and N counts all atoms. docs/experiments.md has the rest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpfem.problem.assembly import equation_of
from gpfem.problem.attraction import require_minimiser
from gpfem.problem.equation import TO_HENNING, Equation
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.laboratory.species import magnetic_moment, read_species_mass
from gpfem.problem.laboratory.units import (
    constant,
    hertz,
    joules_per_tesla,
    kilograms,
    metres,
    split_quantity,
)
from gpfem.problem.probes import probes
from gpfem.problem.spec import Domain, FreeSpace, Moment, Units
from gpfem.problem.tables.functions import formula_field, read_formula, require_dimension
from gpfem.problem.tables.keys import listed
from gpfem.problem.tables.model import read_dipoles, require_one_component
from gpfem.problem.tables.table import Table
from gpfem.problem.terms.built_in import Coefficients

_GEOMETRIES = {"3d": 3, "quasi-2d": 2, "quasi-1d": 1}
_FACTOR = TO_HENNING["bao"]
# ℓ in metres, where there is no trap to set it.
_FREE_LENGTH = 1e-6


def geometry_dimension(table: Table) -> int:
    return _GEOMETRIES[table.word("geometry", _GEOMETRIES)]


def read_experiment(
    table: Table,
    parameters: Mapping[str, float],
    domain: Domain,
    dimension: int,
    moment: Moment | None,
) -> tuple[Equation, Units]:
    """The dimensionless equation of an `[experiment]`, and its units."""
    if (own := geometry_dimension(table)) != dimension:
        raise table.error("geometry", f"makes the problem {own}D, but the domain is {dimension}D.")
    key = "scattering_length"
    scattering = np.array(table.symmetric(key, partial(_quantity, key, metres)))
    count = len(scattering)
    masses, (atoms, fractions) = np.array(_masses(table, count)), _atoms(table, count)
    traps = np.array(_traps(table, count, dimension))
    rotation = _quantity("rotation_frequency", hertz, table)
    if rotation != 0 and dimension == 1:
        raise table.error("rotation_frequency", "must be 0 in 1D, where nothing can rotate.")

    frequency = (moment and moment.frequency) or _reference_frequency(
        traps[0], masses[0], dimension
    )
    length = math.sqrt(constant("hbar") / (masses[0] * 2 * math.pi * frequency))
    ratios, relative = traps / frequency, masses / masses[0]
    beta = 2 * np.pi * atoms * scattering / length * np.add.outer(1 / relative, 1 / relative)
    for squared_widths in 1 / (relative * ratios.T[dimension:]):
        beta /= np.sqrt(np.pi * np.add.outer(squared_widths, squared_widths))
    if not np.isfinite(_FACTOR * beta).all():
        raise table.error(key, "gives an interaction that is not finite.")

    frozen = ratios[:, dimension:].min(initial=math.inf)
    units = Units(masses[0], atoms, length, frequency, frozen)
    lhy = 0.0
    dipolar_key, dipolar_length = _dipolar_length(table, masses[0])
    strength = dipolar_length and _FACTOR * 4 * math.pi * atoms * dipolar_length / length
    dipoles = read_dipoles(table, dipolar_key, strength, count, domain, dimension)
    if "quantum_fluctuations" in table and table.flag("quantum_fluctuations"):
        require_one_component(table, "quantum_fluctuations", count)
        if dimension < 3 or scattering.item() <= 0:
            raise table.error("quantum_fluctuations", "need 3D and a positive scattering length.")
        lhy = _FACTOR * _lhy(atoms, scattering.item() / length, (dipolar_length or 0) / length)
    constants = formula_constants(parameters, units)
    extras = table.each("potential", count, partial(_extra_potential, constants, dimension, moment))
    potentials = [
        _potential(ratio[:dimension], mass, extra, moment)
        for ratio, mass, extra in zip(ratios, relative, extras, strict=True)
    ]
    rabi = (
        _FACTOR * _quantity("rabi_frequency", hertz, table) / frequency
        if "rabi_frequency" in table
        else None
    )
    if (
        rabi is not None
        and dimension < 3
        and np.ptp(np.c_[relative, traps[:, dimension:]], axis=0).any()
    ):
        raise table.error(
            "rabi_frequency", "needs equal masses and frozen trap frequencies, or 3D."
        )
    omegas = [_FACTOR * rotation / frequency] * count
    coefficients = Coefficients(
        potentials, omegas, relative.tolist(), _FACTOR * beta, rabi, lhy=lhy, dipoles=dipoles
    )
    may_attract = _FACTOR * beta.min() + (dipoles.weakest if dipoles else 0) < 0
    is_free = isinstance(domain, FreeSpace) and not any(extras) and not moment
    if is_free and not traps.all() and not may_attract:
        loose = [axis for axis, along in zip("xyz", traps.T, strict=True) if not along.all()]
        raise table.error(
            "trap_frequencies",
            f"nothing holds the cloud along {' and '.join(loose)}. A frequency may be 0 only if a "
            "[domain], experiment.potential or the cloud's own attraction does.",
        )
    if moment is None:
        require_minimiser(f"experiment.{key}", coefficients, fractions, dimension, 1 / _FACTOR)
    points = probes(domain, dimension)
    return equation_of("bao", coefficients, fractions, points, moment=moment), units


def formula_constants(parameters: Mapping[str, float], units: Units | None) -> dict[str, float]:
    """The names that formulas may use: the user's parameters, and an experiment's units.

    A parameter hides a unit of its name. Hz and nK are the energies h × 1 Hz and k_B × 1 nK.
    """
    if units is None:
        return dict(parameters)
    return {
        "um": 1e-6 / units.length,
        "ms": 2e-3 * math.pi * units.frequency,
        "Hz": 1 / units.frequency,
        "nK": 1e-9 * constant("k_B") / (constant("planck_constant") * units.frequency),
        **parameters,
    }


def laboratory(units: Units, summary: Mapping[str, Any]) -> dict[str, Any]:
    """The units, and the results of a summary in µm, Hz (E/h) and nK (E/k_B)."""
    micrometres = 1e6 * units.length
    nanokelvins = 1e9 * constant("planck_constant") * units.frequency / constant("k_B")
    observables = summary["observables"]
    dimension = len(observables["rms_radii"])
    density_key = "peak_density_per_um" + (str(dimension) if dimension > 1 else "")
    results: dict[str, Any] = {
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
    if "components" in summary:
        results["components"] = [
            {
                "atoms": units.atoms * part["fraction"],
                "chemical_potential_hz": _scaled(part["chemical_potential"], units.frequency),
                "rms_radii_um": _scaled(part["observables"]["rms_radii"], micrometres),
            }
            for part in summary["components"]
        ]
    return results


def _scaled(value: Any, unit: float) -> Any:
    """Takes None, a number, or lists of them: vortex lines differ in length."""
    if value is None:
        return None
    if hasattr(value, "__len__"):
        return [_scaled(entry, unit) for entry in value]
    return float(value) * unit


def _masses(table: Table, count: int) -> list[float]:
    if "species" in table and "mass" in table:
        raise table.error("mass", "cannot be given with experiment.species. Keep one.")
    if "species" in table:
        return table.each("species", count, read_species_mass)
    if "mass" not in table:
        raise table.error("species", "is required, as in '87Rb', unless experiment.mass is given.")
    masses = table.each("mass", count, partial(_quantity, "mass", kilograms))
    if min(masses) <= 0:
        raise table.error("mass", "must be positive.")
    return masses


def _atoms(table: Table, count: int) -> tuple[float, list[float] | None]:
    """In all, and the fraction in each component unless that is free."""
    if "rabi_frequency" in table:
        if count != 2:
            raise table.error("rabi_frequency", f"couples two components, but there are {count}.")
        if isinstance(table.value("atoms"), list):
            raise table.error("atoms", "with a Rabi coupling only the total is fixed. Give that.")
        return table.number("atoms", minimum=1), None
    each = table.each(
        "atoms", count, lambda entry: entry.number("atoms", minimum=1), shared=count == 1
    )
    return sum(each), [atoms / sum(each) for atoms in each]


def _traps(table: Table, count: int, dimension: int) -> list[list[float]]:
    key = "trap_frequencies"

    def read(entry: Table) -> list[float]:
        values = entry.value(key)
        if not isinstance(values, list) or len(values) != 3:
            raise entry.error(
                key, 'expected three, along x, y and z, as in ["20 Hz", "20 Hz", "200 Hz"].'
            )
        frequencies = entry.each(key, 3, partial(_quantity, key, hertz))
        if min(frequencies) < 0:
            raise entry.error(key, "cannot be negative.")
        if 0 in frequencies[dimension:]:
            raise entry.error(
                key,
                f"must be positive along {' and '.join('xyz'[dimension:])}, where the geometry "
                f"'quasi-{dimension}d' has the trap freeze the cloud.",
            )
        return frequencies

    is_nested = any(isinstance(entry, list) for entry in listed(table.value(key)))
    return table.each(key, count, read) if is_nested else [read(table)] * count


def _reference_frequency(trap: np.ndarray, mass: float, dimension: int) -> float:
    for some in trap[: min(dimension, 2)], trap:
        if some.any():
            return float(some[some > 0].min())
    return constant("hbar") / (2 * math.pi * mass * _FREE_LENGTH**2)


def _dipolar_length(table: Table, mass: float) -> tuple[str, float | None]:
    """a_dd in metres, and the key that gave it."""
    if "dipolar_length" in table:
        if "magnetic_moment" in table:
            raise table.error("dipolar_length", "cannot be given with experiment.magnetic_moment.")
        return "dipolar_length", _quantity("dipolar_length", metres, table)
    own = next(filter(None, map(magnetic_moment, listed(table.filled.get("species", [])))), None)
    if "magnetic_moment" not in table and own is None:
        return "magnetic_moment", None
    moment = _quantity("magnetic_moment", joules_per_tesla, table, own)
    return "magnetic_moment", constant("mu_0") * moment**2 * mass / (
        12 * math.pi * constant("hbar") ** 2
    )


def _lhy(atoms: float, scattering: float, dipolar: float) -> float:
    """From the two lengths in ℓ, with the real part of Lima and Pelster's Q₅ for the dipoles."""
    cosines = (np.arange(10_000) + 0.5) / 10_000
    q5 = np.mean(np.maximum(1 + dipolar / scattering * (3 * cosines**2 - 1), 0) ** 2.5)
    return float(128 * math.sqrt(math.pi) / 3 * atoms**1.5 * scattering**2.5 * q5)


def _quantity(
    key: str, convert: Callable[[str, object], float], table: Table, default: str | None = None
) -> float:
    value = table.value(key, default)
    # The same text for "20Hz" and "20.0 Hz", so that stored problems compare equal.
    number, unit = split_quantity(f"experiment.{key}", value)
    table.record(key, f"{repr(number).removesuffix('.0')} {unit}")
    return convert(f"experiment.{key}", value)


def _extra_potential(
    parameters: Mapping[str, float], dimension: int, moment: Moment | None, table: Table
) -> tuple[Formula, str] | None:
    """The formula and its text."""
    if "potential" not in table:
        return table.record("potential", None)
    formula = read_formula(table, "potential", parameters, allow_time=bool(moment))
    require_dimension("experiment.potential", formula, dimension)
    return formula, str(table.filled["potential"])


def _potential(
    ratios: Sequence[float], mass: float, extra: tuple[Formula, str] | None, moment: Moment | None
) -> Field:
    key = "experiment.potential"
    trap = parse_formula(key, _harmonic_trap(ratios, mass, digits=17), {})
    description = _harmonic_trap(ratios, mass, digits=6)
    if extra is None:
        return formula_field(key, trap, moment, _FACTOR, description)
    return formula_field(key, trap + extra[0], moment, _FACTOR, f"{description} + ({extra[1]})")


def _harmonic_trap(ratios: Sequence[float], mass: float, digits: int) -> str:
    squares = (
        f"{axis}^2" if ratio == 1 else f"({ratio:.{digits}g}*{axis})^2"
        for axis, ratio in zip("xyz", ratios, strict=False)
    )
    return f"{mass / 2:.{digits}g} * ({' + '.join(squares)})"
