"""The `[parameters]` table: the names that the user adds to formulas."""

from collections.abc import Mapping

from gpfem.errors import InputError
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.parser import NAME, RESERVED_NAMES, names_in
from gpfem.problem.spec import Moment
from gpfem.problem.tables.coefficients import parse_coefficient
from gpfem.problem.tables.table import Table
from gpfem.problem.text.typography import plain_mathematics

type Parameters = Mapping[str, float | str]
"""As `Problem.tables` holds them: numbers, and in real time the texts of formulas."""


def read_parameters(table: Table, moment: Moment | None) -> Parameters:
    """Their formulas stay texts, since in an experiment they may use units not yet known."""
    for name in table.given:
        if plain_mathematics(str(name)) in RESERVED_NAMES:
            raise table.error(name, "formulas already use this name. Choose another.")
        if not NAME.fullmatch(str(name)) or plain_mathematics(str(name)) != name:
            raise table.error(name, "a name is a letter followed by letters, digits or '_'.")
    parameters: dict[str, float | str] = {}
    for name, value in table.given.items():
        if moment and isinstance(value, str):
            parameters[name] = table.record(name, plain_mathematics(value))
        else:
            parameters[name] = table.number(name)
    return parameters


def parameter_values(parameters: Parameters, units: Mapping[str, float]) -> dict[str, Coefficient]:
    """The units and the parameters, as other formulas see them. A parameter hides a unit."""
    texts = {name: value for name, value in parameters.items() if isinstance(value, str)}
    numbers = {name: value for name, value in parameters.items() if not isinstance(value, str)}
    values: dict[str, Coefficient] = {**units, **numbers}
    for name, text in texts.items():
        key, used = f"parameters.{name}", names_in(text) & texts.keys()
        if "t" in used:
            raise InputError(f"{key}: a parameter named t hides the time. Choose another name.")
        if used:
            raise InputError(
                f"{key}: may use only the parameters that are plain numbers, and {min(used)} is a "
                "formula."
            )
        values[name] = parse_coefficient(key, text, {**units, **numbers})
    return values
