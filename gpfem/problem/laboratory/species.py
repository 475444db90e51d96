"""The bosonic isotopes that an `[experiment]` can name."""

import re

from gpfem.problem.laboratory.units import constant
from gpfem.problem.tables.table import Table
from gpfem.problem.text.typography import bare_word
from gpfem.problem.text.wording import choices, shown

# In daltons, from the 2020 Atomic Mass Evaluation (Wang et al., Chinese Phys. C 45, 030003),
# as tabulated by the periodictable package, version 2.1.
_MASSES = {
    "1H": 1.0078250319,
    "4He": 4.00260325413,
    "7Li": 7.016003434,
    "23Na": 22.989769282,
    "39K": 38.963706485,
    "41K": 40.961825256,
    "52Cr": 51.94050471,
    "84Sr": 83.9134191,
    "85Rb": 84.911789736,
    "87Rb": 86.909180529,
    "133Cs": 132.905451959,
    "164Dy": 163.9291808,
    "166Er": 165.9303011,
    "174Yb": 173.938867546,
}
MAGNETIC_MOMENTS = {"52Cr": "6 muB", "164Dy": "9.93 muB", "166Er": "6.983 muB"}
"""Of the strongly magnetic ones: g_J J of the ground state, for J = 3, 8 and 6."""
_SYMBOLS = {
    "hydrogen": "h",
    "helium": "he",
    "lithium": "li",
    "sodium": "na",
    "potassium": "k",
    "chromium": "cr",
    "strontium": "sr",
    "rubidium": "rb",
    "caesium": "cs",
    "cesium": "cs",
    "dysprosium": "dy",
    "erbium": "er",
    "ytterbium": "yb",
}


def read_species_mass(table: Table) -> float:
    """The mass in kg of `species`, whose mass number may stand before or after the element."""
    value = table.value("species")
    written = bare_word(value).lstrip("^") if isinstance(value, str) else ""
    element, number = re.sub(r"\d", "", written), "".join(re.findall(r"\d+", written))
    isotope = number + _SYMBOLS.get(element, element).capitalize()
    if isotope not in _MASSES:
        raise table.error(
            "species",
            f"unknown isotope {shown(value)}.{choices(isotope, _MASSES)} Or give experiment.mass.",
        )
    return _MASSES[table.record("species", isotope)] * constant("dalton")
