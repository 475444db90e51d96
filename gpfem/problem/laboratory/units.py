"""Quantities such as "5.3 nm". Pint only looks up names: its own parser evaluates expressions."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.formulas.parser import NUMBER
from gpfem.problem.tables.keys import declaration
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import shown

_MAX_LENGTH = 80
_UNIT_NAME = r"[^\W\d][\w.]*"
_UNIT = rf"(?P<unit>{_UNIT_NAME}(?: ?/ ?{_UNIT_NAME})?)"
_QUANTITY = re.compile(
    rf"(?P<number>[-+]?(?>{NUMBER.pattern}))(?: ?\* ?10\^(?P<exponent>[-+]?[0-9]{{1,3}}))? ?{_UNIT}"
)
_BRACKETED = re.compile(rf"(?P<formula>\(.*\)) ?{_UNIT}")
# Pint lacks these spellings, or, for au, means the astronomical unit.
_ALIASES = {
    "hz": "Hz",
    "khz": "kHz",
    "rev": "turn",
    **dict.fromkeys(("a0", "ab", "a_b", "bohr", "au", "a.u."), "bohr"),
    **dict.fromkeys(("mub", "mu_b", "μb", "μ_b"), "bohr_magneton"),
}
# For `until` and `every`, the only quantities that are not keys of a problem.
_TIME_EXAMPLE = "'20 ms'"


def split_quantity(key: str, value: object) -> tuple[float, str]:
    """The number and the unit of a quantity."""
    is_text = isinstance(value, str) and len(value) <= _MAX_LENGTH
    match = _QUANTITY.fullmatch(plain_mathematics(str(value))) if is_text else None
    if match is None:
        raise _refusal(key, f"expected a number and a unit, not {shown(value)}")
    number = float(match["number"]) * float(f"1e{match['exponent'] or 0}")
    if number != 0 and not 1e-50 < abs(number) < 1e50:
        raise _refusal(key, f"{shown(value)} is out of range")
    return number, _unit(match)


def is_plain_quantity(text: str) -> bool:
    """Whether it has the form of a number and a unit."""
    return _QUANTITY.fullmatch(plain_mathematics(text)) is not None


def split_bracketed(text: str) -> tuple[str, str] | None:
    """The formula, with its brackets, and the unit of "(100 - 2*t/ms) a0"; None for other forms."""
    match = _BRACKETED.fullmatch(plain_mathematics(text))
    return (match["formula"], _unit(match)) if match else None


def _unit(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match["unit"]).replace(" ", "")


def kilograms(key: str, value: object) -> float:
    return _converted(key, value, "kilogram")


def metres(key: str, value: object) -> float:
    return _converted(key, value, "meter")


def seconds(key: str, value: object) -> float:
    return _converted(key, value, "second")


def joules_per_tesla(key: str, value: object) -> float:
    return _converted(key, value, "joule per tesla")


def hertz(key: str, value: object) -> float:
    """Cycles per second. Pint takes a radian as 1 and so 1 rad/s as 1 Hz, which is off by 2π."""
    quantity = _quantity(key, value)
    if quantity.units == _registry().Unit("radian / second"):
        return quantity.magnitude / (2 * math.pi)
    if quantity.units == _registry().Unit("1 / second"):
        return quantity.magnitude
    raise _refusal(key, f"{shown(value)} is not a frequency")


def constant(name: str) -> float:
    """A physical constant in SI units, by its name in Pint."""
    return _registry().Quantity(1.0, name).to_base_units().magnitude


def _converted(key: str, value: object, unit: str) -> float:
    quantity = _quantity(key, value)
    if not quantity.is_compatible_with(unit):
        raise _refusal(key, f"{shown(value)} cannot be converted to {unit}s")
    return quantity.m_as(unit)


def _quantity(key: str, value: object) -> Any:
    from pint import PintError

    number, unit = split_quantity(key, value)
    registry = _registry()
    try:
        names = [registry.get_name(_ALIASES.get(name.lower(), name)) for name in unit.split("/")]
        powers = registry.UnitsContainer()
        for name, power in zip(names, (1, -1), strict=False):
            powers = powers.add(name, power)
        return number * registry.Quantity(1.0, powers).to_root_units()
    except (PintError, KeyError):
        raise _refusal(key, f"unknown unit {shown(unit)}") from None


def _refusal(key: str, cause: str) -> InputError:
    example = declaration(key).example or _TIME_EXAMPLE
    return InputError(f"{key}: {cause}. Write, for example, {example}.")


@cache
def _registry() -> Any:
    """Built on first use, because it takes about a second."""
    from pint import UnitRegistry

    return UnitRegistry()
