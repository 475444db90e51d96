"""From laboratory units to the bao convention, and back.

With ω the reference trap frequency, lengths are in ℓ = √(ħ/mω) and energies in ħω. Then

    V = ½ Σ (ω_k/ω)² x_k²,    Ω = ω_rotation/ω,    β = 4πNa/ℓ,

and each frozen axis k, in the ground state of its oscillator, multiplies β by √(ω_k/2πω). In a
mixture m is the first component's mass, and N counts all atoms. docs/experiments.md has the rest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpfem.problem.assembly import equation_of
from gpfem.problem.attraction import require_minimiser
from gpfem.problem.drive import ANY_VALUE, POSITIVE
from gpfem.problem.equation import TO_HENNING, Equation
from gpfem.problem.formulas.coefficient import Coefficient, agree, value_at, values_at
from gpfem.problem.laboratory.interactions import (
    contact_strengths,
    lhy_strength,
    read_dipolar_length,
)
from gpfem.problem.laboratory.quantities import read_fixed_quantity, read_quantity
from gpfem.problem.laboratory.species import read_species_mass
from gpfem.problem.laboratory.spinor import spinor_of_experiment
from gpfem.problem.laboratory.trap import (
    free_frequency,
    read_extra_potential,
    read_traps,
    reference_frequency,
    trap_potential,
)
from gpfem.problem.laboratory.units import constant, hertz, kilograms, metres
from gpfem.problem.probes import probes
from gpfem.problem.spec import Domain, FreeSpace, Moment, Units
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.model import read_dipoles, require_one_component
from gpfem.problem.tables.parameters import Parameters, parameter_values
from gpfem.problem.tables.spinor import read_spin, refuse_with_spin
from gpfem.problem.tables.table import Table
from gpfem.problem.terms.built_in import Coefficients

_GEOMETRIES = {"3d": 3, "quasi-2d": 2, "quasi-1d": 1}
_FACTOR = TO_HENNING["bao"]
_KEYS_OF_TERMS = {
    "rotation": "experiment.rotation_frequency",
    "interaction": "experiment.scattering_length",
    "rabi": "experiment.rabi_frequency",
    "lhy": "experiment.quantum_fluctuations",
    "spin_exchange": "experiment.scattering_length",
    "singlet": "experiment.scattering_length",
    "linear_zeeman": "experiment.linear_zeeman",
    "quadratic_zeeman": "experiment.quadratic_zeeman",
}
_WITH_FLUCTUATIONS = replace(POSITIVE, demand="must be positive for quantum fluctuations")


def geometry_dimension(table: Table) -> int:
    return _GEOMETRIES[table.word("geometry", _GEOMETRIES)]


def read_units(
    table: Table, parameters: Parameters, dimension: int, moment: Moment | None
) -> Units:
    """Those that the moment keeps, or else those of the trap at t = 0. `frozen` is not yet set."""
    if (own := geometry_dimension(table)) != dimension:
        raise table.error("geometry", f"makes the problem {own}D, but the domain is {dimension}D.")
    count = _kinds_of_atoms(table)
    mass, (atoms, _) = _masses(table, count)[0], _atoms(table, count)

    def units_of(frequency: float) -> Units:
        length = math.sqrt(constant("hbar") / (mass * 2 * math.pi * frequency))
        return Units(mass, atoms, length, frequency)

    def frequency_in(units: Units) -> float:
        reader = CoefficientReader(formula_constants(parameters, units), moment and Moment())
        trap = read_traps(table, reader, count, dimension)[0]
        return reference_frequency(values_at(trap, 0), mass, dimension)

    if moment and moment.frequency:
        return units_of(moment.frequency)
    # A trap's formula may use the units that it sets. If its dimensions are right, any will do.
    units = units_of(frequency_in(units_of(free_frequency(mass))))
    if moment and not agree(frequency_in(units), units.frequency):
        raise table.error(
            "trap_frequencies",
            "sets the units at t = 0, so its value then cannot depend on them. Give each time its "
            "unit, as in tanh((t - 5*ms) / (2*ms)).",
        )
    return units


def _kinds_of_atoms(table: Table) -> int:
    """How many components have atoms and a trap of their own. A spinor's share theirs."""
    if read_spin(table):
        refuse_with_spin(table, ["rabi_frequency"], "In a [model], a term in Fx is such a field.")
        return 1
    if isinstance(table.value("scattering_length"), dict):
        raise table.error("scattering_length", "a table by total spin needs experiment.spin.")
    return table.matrix_size("scattering_length")


def read_experiment(
    table: Table,
    reader: CoefficientReader,
    units: Units,
    domain: Domain,
    dimension: int,
    needs_minimum: bool,
) -> tuple[Equation, Units]:
    """The dimensionless equation of an `[experiment]`, and its units with `frozen` set."""
    key, moment, clock = "scattering_length", reader.moment, reader.clock
    fluctuates = "quantum_fluctuations" in table and table.flag("quantum_fluctuations")
    allowed = _WITH_FLUCTUATIONS if fluctuates else ANY_VALUE
    kinds, spin = _kinds_of_atoms(table), read_spin(table)
    masses, (atoms, fractions) = np.array(_masses(table, kinds)) / units.mass, _atoms(table, kinds)
    traps = [
        [frequency / units.frequency for frequency in trap]
        for trap in read_traps(table, reader, kinds, dimension)
    ]
    frozen = np.array([trap[dimension:] for trap in traps])
    if spin:
        per_metre = _FACTOR * contact_strengths(np.ones((1, 1)), masses, frozen, units).item()
        spinor, contact = spinor_of_experiment(
            table, reader, spin, per_metre, _FACTOR / units.frequency
        )
        count, fractions = spinor.components, None
        scattering = np.full((count, count), contact)
        masses, traps, frozen = masses.repeat(count), traps * count, frozen.repeat(count, axis=0)
    else:
        spinor, count = None, kinds
        scattering = np.array(
            table.symmetric(key, partial(read_quantity, key, metres, reader, allowed=allowed))
        )
    rotation = read_quantity("rotation_frequency", hertz, reader, table)
    if rotation != 0 and dimension == 1:
        raise table.error("rotation_frequency", "must be 0 in 1D, where nothing can rotate.")
    omegas = [_FACTOR * rotation / units.frequency] * count

    beta = _FACTOR * contact_strengths(scattering, masses, frozen, units)
    if not np.isfinite(values_at(beta, clock)).all():
        raise table.error(key, "gives an interaction that is not finite.")
    dipolar_key, dipolar_length = read_dipolar_length(table, reader, units.mass)
    strength = dipolar_length and _FACTOR * 4 * math.pi * atoms * dipolar_length / units.length
    dipoles = read_dipoles(table, dipolar_key, strength, count, domain, dimension, clock)
    lhy: Coefficient = 0.0
    if fluctuates:
        require_one_component(table, "quantum_fluctuations", count)
        if dimension < 3 or value_at(scattering.item(), clock) <= 0:
            raise table.error("quantum_fluctuations", "need 3D and a positive scattering length.")
        lhy = _FACTOR * lhy_strength(
            atoms, scattering.item() / units.length, (dipolar_length or 0) / units.length
        )

    extras = table.each("potential", count, partial(read_extra_potential, reader, dimension))
    potentials = [
        trap_potential(trap[:dimension], mass, extra, moment)
        for trap, mass, extra in zip(traps, masses, extras, strict=True)
    ]
    rabi = None
    if "rabi_frequency" in table:
        rabi = _FACTOR * read_quantity("rabi_frequency", hertz, reader, table) / units.frequency
        if dimension < 3 and not (masses[0] == masses[1] and all(map(agree, *frozen))):
            raise table.error(
                "rabi_frequency", "needs equal masses and frozen trap frequencies, or 3D."
            )
    coefficients = Coefficients(
        potentials, omegas, masses.tolist(), beta, rabi, 0.0, lhy, dipoles, _KEYS_OF_TERMS, spinor
    )
    if moment is None and isinstance(domain, FreeSpace) and not any(extras):
        _require_held(table, traps, coefficients)
    if needs_minimum:
        require_minimiser(f"experiment.{key}", coefficients, fractions, dimension, 1 / _FACTOR)
    equation = equation_of("bao", coefficients, fractions, probes(domain, dimension), moment=moment)
    return equation, replace(units, frozen=values_at(frozen, clock).min(initial=math.inf))


def _require_held(
    table: Table, traps: Sequence[Sequence[Coefficient]], given: Coefficients
) -> None:
    """Refuses a ground state that neither its trap nor its own attraction could hold."""
    weakest = given.beta.min() + (given.dipoles.weakest if given.dipoles else 0)
    may_attract = weakest + (given.spinor.most_attractive if given.spinor else 0) < 0
    loose = [axis for k, axis in enumerate("xyz") if not all(trap[k] for trap in traps)]
    if loose and not may_attract:
        raise table.error(
            "trap_frequencies",
            f"nothing holds the cloud along {' and '.join(loose)}. A frequency may be 0 only if a "
            "[domain], experiment.potential or the cloud's own attraction does.",
        )


def formula_constants(parameters: Parameters, units: Units | None) -> dict[str, Coefficient]:
    """The names that formulas may use: the user's parameters, and an experiment's units.

    A parameter hides a unit of its name. Hz and nK are the energies h × 1 Hz and k_B × 1 nK.
    """
    if units is None:
        return parameter_values(parameters, {})
    by_name = {
        "um": 1e-6 / units.length,
        "ms": 2e-3 * math.pi * units.frequency,
        "Hz": 1 / units.frequency,
        "nK": 1e-9 * constant("k_B") / (constant("planck_constant") * units.frequency),
    }
    return parameter_values(parameters, by_name)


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
    masses = table.each("mass", count, partial(read_fixed_quantity, "mass", kilograms))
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
