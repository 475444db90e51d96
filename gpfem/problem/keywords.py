"""Every key of a problem, declared once.

A new key needs a `Key` here, and a line in the reader of its table, which checks its value. Problem
files, `--set`, sweeps and `--resume` know it from its `Key`. The keys of `[model]` and
`[discretization]` are the fields of `Model` and `Discretization`, and so reach the Python API too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, Flag, auto
from typing import Any


class Kind(Flag):
    """What a key's value is, or each entry of its list. `|` joins alternatives.

    A sweep can vary a number, an integer or a quantity.
    """

    NUMBER = auto()
    INTEGER = auto()
    QUANTITY = auto()
    """A number with a unit, such as "5.3 nm"."""
    FORMULA = auto()
    IN_TIME = auto()
    """In real time, a formula in t in place of the number: for a quantity, in brackets."""
    PATH = auto()
    WORD = auto()
    BOOLEAN = auto()
    TABLE = auto()
    OTHER = auto()


class Mixture(Enum):
    """How a key gives its values for the components of a mixture."""

    LIST = auto()
    """A list with an entry for each component."""
    ONE_OR_LIST = auto()
    """Such a list, or one value for all components."""
    MATRIX = auto()
    """A symmetric matrix with an entry for each pair of components."""


@dataclass(frozen=True)
class Key:
    """The declaration of one key."""

    kind: Kind
    default: Any = None
    """The value if the key is left out. None if there is none, or if it depends on other keys."""
    mixture: Mixture | None = None
    inner: Mapping[str, "Key"] = field(default_factory=dict)
    """If the value may be a table: its keys."""
    user_named: "Key | None" = None
    """If the value is a table whose keys the user names: what each of them is."""
    displaces: tuple[str, ...] = ()
    """The keys of the same table that setting this one drops from the problem file."""
    example: str | None = None
    """For a quantity: the values that an error message suggests."""
    sweep_unit: str | None = None
    """For a quantity: the unit of a sweep's range if the problem file leaves the key out."""
    stored_may_omit: bool = False
    """Whether a stored problem without this key counts as having the default."""
    resume_may_change: bool = False
    """Whether it only decides when a run stops or saves, and not what the run converges to."""
    fixed_in_real_time: bool = False
    """Whether a real-time run must keep it, although it may change the rest of the equation."""
    constant_because: str | None = None
    """If a user might try a formula in t here: why there can be none, as the error says it."""


def _optional(key: Key) -> Any:
    """A dataclass field that declares `key`, and is None unless given."""
    return field(default=None, metadata={"key": key})


def _keys_of(table: type) -> dict[str, Key]:
    """The keys that the fields of a dataclass declare, by name."""
    return {each.name: each.metadata["key"] for each in fields(table) if "key" in each.metadata}


type _Potential = float | str | Mapping[str, Any] | Callable[[Any], Any]

_COEFFICIENT = Kind.NUMBER | Kind.IN_TIME
_CHANGING_QUANTITY = Kind.QUANTITY | Kind.IN_TIME
_SAMPLES = {"file": Key(Kind.PATH), "bounds": Key(Kind.OTHER)}
_INTERPOLATION = {"interpolation": Key(Kind.WORD, default="linear", stored_may_omit=True)}
_RESULT = {"result": Key(Kind.PATH)}
_DIPOLE_AXIS = Key(
    Kind.NUMBER,
    default=[0, 0, 1],
    constant_because="The dipolar kernel is built for one axis. Only its strength may change.",
)
_SPIN = Key(
    Kind.INTEGER, fixed_in_real_time=True, constant_because="It sets the number of components."
)
_MAGNETIZATION = Key(
    Kind.NUMBER | Kind.WORD,
    default="free",
    stored_may_omit=True,
    constant_because="It holds at the start. Only a term such as Fx, or --loss, can change it.",
)


@dataclass(frozen=True, kw_only=True)
class Model:
    """The keys of `[model]`, with `[parameters]` and `[domain]`.

    `potential` is a number, a formula, or a function of an array x of shape (3, n). `domain` is
    the table as a dict, a DOLFINx mesh, or None for free space. A matrix `beta` makes a mixture,
    and `spin` a spinor. `terms` maps names of your choice to the formulas of further terms of the
    energy. In real time, a coefficient or a parameter may be a formula in `t`.
    """

    convention: str = field(metadata={"key": Key(Kind.WORD, fixed_in_real_time=True)})
    potential: _Potential | Sequence[_Potential] = field(
        metadata={
            "key": Key(
                Kind.NUMBER | Kind.FORMULA | Kind.TABLE,
                mixture=Mixture.ONE_OR_LIST,
                inner=_SAMPLES | _INTERPOLATION,
            )
        }
    )
    beta: float | str | Sequence[Sequence[float | str]] = field(
        metadata={"key": Key(_COEFFICIENT, mixture=Mixture.MATRIX)}
    )
    omega: float | str | Sequence[float | str] = field(
        default=0.0, metadata={"key": Key(_COEFFICIENT, default=0.0, mixture=Mixture.ONE_OR_LIST)}
    )
    fractions: Sequence[float] | str | None = _optional(
        Key(
            Kind.NUMBER | Kind.WORD,
            mixture=Mixture.LIST,
            constant_because="They hold at the start. To change them, use model.rabi or --loss.",
        )
    )
    masses: Sequence[float | str] | None = _optional(
        Key(_COEFFICIENT, default=1.0, mixture=Mixture.LIST)
    )
    rabi: float | str | None = _optional(Key(_COEFFICIENT, displaces=("fractions",)))
    quintic: float | str | None = _optional(Key(_COEFFICIENT, default=0.0, stored_may_omit=True))
    lhy: float | str | None = _optional(Key(_COEFFICIENT, default=0.0, stored_may_omit=True))
    dipolar: float | str | None = _optional(Key(_COEFFICIENT))
    dipole_axis: Sequence[float] | None = _optional(_DIPOLE_AXIS)
    spin: int | None = _optional(_SPIN)
    spin_exchange: float | str | None = _optional(Key(_COEFFICIENT, default=0.0))
    singlet: float | str | None = _optional(Key(_COEFFICIENT, default=0.0))
    linear_zeeman: float | str | None = _optional(Key(_COEFFICIENT, default=0.0))
    quadratic_zeeman: float | str | None = _optional(Key(_COEFFICIENT, default=0.0))
    spin_orbit: Sequence[float | str] | None = _optional(Key(_COEFFICIENT))
    magnetization: float | str | None = _optional(_MAGNETIZATION)
    terms: Mapping[str, str] | None = _optional(Key(Kind.TABLE, user_named=Key(Kind.FORMULA)))
    # In a problem file, these two are tables of their own.
    domain: Any = None
    parameters: Mapping[str, float | str] | None = None


@dataclass(frozen=True, kw_only=True)
class Discretization:
    """The keys of `[discretization]`. What is left out, gpfem chooses."""

    cell: str | None = _optional(Key(Kind.WORD))
    cells: int | Sequence[int] | None = _optional(
        Key(Kind.INTEGER, displaces=("accuracy", "max_unknowns"))
    )
    degree: int | None = _optional(Key(Kind.INTEGER))
    accuracy: float | None = _optional(Key(Kind.NUMBER))
    max_unknowns: int | None = _optional(
        Key(Kind.INTEGER, default=2_000_000, resume_may_change=True)
    )


_FREQUENCY = "'20 Hz' (for ω = 2π × 20 Hz) or '125.7 rad/s'"
_SETS_THE_UNITS = "The atoms' mass sets the units, which a run keeps."
_LENGTH = "'100 a0' or '5.3 nm'"
_ZEEMAN_SHIFT = Key(
    _CHANGING_QUANTITY,
    default="0 Hz",
    example="'20 Hz' (for the energy h × 20 Hz)",
    sweep_unit="Hz",
)
_EXPERIMENT = {
    "species": Key(
        Kind.WORD,
        mixture=Mixture.ONE_OR_LIST,
        displaces=("mass",),
        fixed_in_real_time=True,
        constant_because=_SETS_THE_UNITS,
    ),
    "mass": Key(
        Kind.QUANTITY,
        mixture=Mixture.ONE_OR_LIST,
        displaces=("species",),
        example="'86.9 u' or '1.44e-25 kg'",
        fixed_in_real_time=True,
        constant_because=_SETS_THE_UNITS,
    ),
    "atoms": Key(
        Kind.NUMBER,
        mixture=Mixture.LIST,
        constant_because="It is the number at the start. To lose atoms in time, use --loss.",
    ),
    "scattering_length": Key(
        _CHANGING_QUANTITY | Kind.TABLE,
        mixture=Mixture.MATRIX,
        inner=dict.fromkeys(("0", "2", "4"), Key(_CHANGING_QUANTITY, example=_LENGTH)),
        example=_LENGTH,
    ),
    "trap_frequencies": Key(_CHANGING_QUANTITY, mixture=Mixture.ONE_OR_LIST, example=_FREQUENCY),
    "rotation_frequency": Key(
        _CHANGING_QUANTITY, default="0 Hz", example=_FREQUENCY, sweep_unit="Hz"
    ),
    "rabi_frequency": Key(_CHANGING_QUANTITY, example=_FREQUENCY, sweep_unit="Hz"),
    "dipolar_length": Key(
        _CHANGING_QUANTITY, displaces=("magnetic_moment",), example="'131 a0' or '6.9 nm'"
    ),
    "magnetic_moment": Key(
        _CHANGING_QUANTITY, displaces=("dipolar_length",), example="'9.93 muB' or '9.2e-23 J/T'"
    ),
    "dipole_axis": _DIPOLE_AXIS,
    "quantum_fluctuations": Key(Kind.BOOLEAN, default=False),
    "spin": _SPIN,
    "linear_zeeman": _ZEEMAN_SHIFT,
    "quadratic_zeeman": _ZEEMAN_SHIFT,
    "magnetization": _MAGNETIZATION,
    "geometry": Key(Kind.WORD, default="3d", fixed_in_real_time=True),
    "potential": Key(Kind.FORMULA, default=0, mixture=Mixture.ONE_OR_LIST),
}

_NOT_OF_A_SHAPE = ("file", "mesh", "dimension")
_DOMAIN = {
    "shape": Key(Kind.WORD, displaces=_NOT_OF_A_SHAPE),
    "bounds": Key(Kind.OTHER, displaces=_NOT_OF_A_SHAPE),
    "radius": Key(Kind.NUMBER, displaces=_NOT_OF_A_SHAPE),
    "height": Key(Kind.NUMBER, displaces=_NOT_OF_A_SHAPE),
    "file": Key(
        Kind.PATH,
        displaces=("shape", "bounds", "radius", "height", "mesh", "dimension", "periodic"),
    ),
    "mesh": Key(Kind.OTHER),
    "dimension": Key(Kind.INTEGER),
    "periodic": Key(Kind.WORD),
}

_SOLVER = {
    "target": Key(Kind.WORD, default="minimum", stored_may_omit=True),
    "method": Key(Kind.WORD, default="auto"),
    "metric": Key(Kind.WORD, default="energy-adaptive"),
    "step": Key(Kind.NUMBER | Kind.WORD, default="optimal"),
    "initial": Key(
        Kind.WORD | Kind.FORMULA | Kind.TABLE,
        default="auto",
        mixture=Mixture.ONE_OR_LIST,
        inner=_RESULT | _SAMPLES,
    ),
    "starts": Key(Kind.INTEGER | Kind.WORD, default="auto"),
    "seed": Key(Kind.INTEGER, default=0),
    "tolerance": Key(Kind.NUMBER, resume_may_change=True),
    "max_iterations": Key(Kind.INTEGER, default=20_000, resume_may_change=True),
    "reference": Key(Kind.TABLE, inner=_RESULT),
    "phase_lock": Key(Kind.BOOLEAN, default=False),
}

_OUTPUT = {"checkpoint_seconds": Key(Kind.NUMBER, default=60.0, resume_may_change=True)}

TABLES = {
    "model": Key(Kind.TABLE, inner=_keys_of(Model)),
    "experiment": Key(Kind.TABLE, inner=_EXPERIMENT),
    "parameters": Key(Kind.TABLE, user_named=Key(_COEFFICIENT)),
    "domain": Key(Kind.TABLE, inner=_DOMAIN),
    "discretization": Key(Kind.TABLE, inner=_keys_of(Discretization)),
    "solver": Key(Kind.TABLE, inner=_SOLVER),
    "output": Key(Kind.TABLE, inner=_OUTPUT),
}
"""The tables of a problem file. A stored problem lists them, and their keys, in this order."""
