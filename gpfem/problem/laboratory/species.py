"""The bosonic isotopes that an `[experiment]` can name."""

import re
from string import digits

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
    "40Ca": 39.962590851,
    "41K": 40.961825256,
    "52Cr": 51.94050471,
    "84Sr": 83.9134191,
    "85Rb": 84.911789736,
    "86Sr": 85.909260725,
    "87Rb": 86.909180529,
    "88Sr": 87.905612254,
    "133Cs": 132.905451959,
    "160Dy": 159.9252036,
    "162Dy": 161.9268045,
    "164Dy": 163.9291808,
    "164Er": 163.9292077,
    "166Er": 165.9303011,
    "168Er": 167.93237828,
    "168Yb": 167.9338913,
    "170Er": 169.9354719,
    "170Yb": 169.934767243,
    "172Yb": 171.936386654,
    "174Yb": 173.938867546,
    "176Yb": 175.942574706,
}
# Of the strongly magnetic elements: g_J J of the ground state, for J = 3, 8 and 6. Their isotopes
# above have no nuclear spin, and so share it.
_MAGNETIC_MOMENTS = {"Cr": "6 muB", "Dy": "9.93 muB", "Er": "6.983 muB"}
_SYMBOLS = {
    "hydrogen": "h",
    "helium": "he",
    "lithium": "li",
    "sodium": "na",
    "potassium": "k",
    "calcium": "ca",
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


def magnetic_moment(isotope: str) -> str | None:
    """That of a strongly magnetic isotope, as a quantity; None for the others."""
    return _MAGNETIC_MOMENTS.get(isotope.lstrip(digits))
