"""The values that docs/validation.md and the tests rely on, and how to recompute each."""

from collections.abc import Callable
from functools import partial

import numpy as np
from model import Model, cloud, moving, trap, uniform
from problem import Field, Problem, tilted_vortex, vortex
from real_time import Motion
from recipes import (
    Values,
    continuum,
    driven,
    l_shape_mode,
    lattice,
    numbered,
    p1_iterates,
    p1_minimum,
    quench,
    radial,
    spectral,
)


def harmonic(*coordinates: np.ndarray) -> np.ndarray:
    return sum(x**2 for x in coordinates) / 2


def stirrer(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return x**2 + y**2 + 4 * z**2 + 60 * np.exp(-((x - 1) ** 2) - y**2)


def quasi_periodic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    phases = 1.3 * x + 0.4, 1.7 * y + 1, 1.1 * x + 1.9 * y
    return harmonic(x, y) + 3 * sum(np.sin(phase) ** 2 for phase in phases)


def saturation(n: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `LocalTerm`: a repulsion whose mean field levels off at high density."""
    return 30 * (n - np.log1p(5 * n) / 5), 150 * n / (1 + 5 * n)


def three_body(n: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `LocalTerm`: that of `quintic = 60`."""
    return 20 * n**3, 60 * n**2


def varying_beta(n: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `LocalTerm`: a contact interaction whose strength depends on x."""
    beta = 20 + 15 * np.tanh(x)
    return beta / 2 * n**2, beta * n


def mixture_lhy(n: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `LocalTerm`: the Lee–Huang–Yang energy of the example `bose-bose-droplet`."""
    couplings = np.array([4000, 9000])
    atoms = 1e5
    factor = 8 / (15 * np.pi**2 * atoms)
    mean_field = np.tensordot(couplings, n, 1)
    return factor * mean_field**2.5, np.multiply.outer(couplings, 2.5 * factor * mean_field**1.5)


def spin_orbit(dimension: int, recoil: float, beta: list[list[float]], rabi: float) -> Model:
    """Two components in a round trap, with the term recoil·σ_z·p_x.

    That term and p²/2 make (p − A)²/2 − recoil²/2, with A = ∓recoil along x.
    """
    across = [0] * (dimension - 1)
    return Model(
        [trap(*[1] * dimension, offset=-(recoil**2) / 2)] * 2,
        beta,
        masses=(1, 1),
        rabi=rabi,
        vector_potentials=[uniform(-recoil, *across), uniform(recoil, *across)],
    )


def on_grid(
    model: Model, half_widths: tuple[float, ...], points: tuple[int, ...], *starts: Field
) -> Callable[[float], Values]:
    """By default each component starts as a Gaussian that fits the box."""
    starts = starts or (cloud(*(half / 3 for half in half_widths)),) * len(model.potentials)
    return partial(spectral, model=model, half_widths=half_widths, points=points, starts=starts)


PAPER = Problem("henning", lambda x, y: harmonic(0.9 * x, 1.2 * y), 100, 1.2, (6, 6))
LINE = Problem("bao", harmonic, 400, 0, (16,))
STEPS = Problem("henning", lambda x, y: harmonic(x // 1 + 0.5, y // 1 + 0.5), 1000, 0, (8, 8))
# These walls stand where the density is negligible, in place of [−8, 8]³ and of free space.
STIRRER = Problem("henning", stirrer, 1600, 0, (7.5, 7.5, 5))
OSCILLATOR = Problem("bao", lambda x, y: harmonic(x, 1.5 * y), 0, 0.7, (8, 8))
AT_REST = Problem("bao", harmonic, 100, 0, (8, 8))
HALVES = {"fractions": (0.5, 0.5), "masses": (1, 1)}
LANDAU_GAUGE = [lambda x, y: 0 * x, lambda x, y: 1.2 * x]
TRIANGLE = 1.5 * np.exp(2j * np.pi * np.arange(3) / 3)
BEFORE_MOTION = Model([harmonic], 50)
DIPOLAR_METASTABLE = Model([trap(0.25, 1, 2.25)], 332.4918, dipolar=441.216666)

# A name, a recipe, and the tabulated values. These are text, so that their last digit is known.
CASES: dict[str, tuple[Callable[[float], Values], dict[str, str]]] = {
    "paper": (
        partial(continuum, problem=PAPER, degree=80, start=tilted_vortex),
        {"E": "1.643527022"},
    ),
    # Only the symmetry of the start holds the descent there, so it stops before round-off grows.
    "saddle": (
        partial(continuum, problem=PAPER, degree=80, start=vortex, tolerance=1e-6),
        {"E": "1.66085862"},
    ),
    "line": (
        partial(continuum, problem=LINE, degree=240),
        {"E": "21.36006970", "eigenvalue": "35.57746"},
    ),
    "l-shape": (partial(l_shape_mode, terms=25), {"eigenvalue": "9.6397238440"}),
    "steps": (partial(continuum, problem=STEPS, degree=8, pieces=16), {"E": "6.054263"}),
    "stirrer": (
        partial(continuum, problem=STIRRER, degree=96, tolerance=1e-6),
        {"E": "9.01231030"},
    ),
    "free-space": (partial(continuum, problem=OSCILLATOR, degree=60), {"E": "1.237420208"}),
    "at-rest": (partial(continuum, problem=AT_REST, degree=80), {"E": "3.9459441947"}),
    "paper-32": (
        partial(p1_minimum, problem=PAPER, cells=32),
        {"E": "1.7402894642", "eigenvalue": "4.650406482"},
    ),
    "paper-64": (
        partial(p1_minimum, problem=PAPER, cells=64),
        {
            "E": "1.6722016016",
            "eigenvalue": "4.507380099",
            "L3": "4.160707",
            "delta_1": "1.454652597",
            "linearized 1": "3.819980521",
            "linearized 4": "3.935312247",
            "linearized 16": "4.521303000",
            "linearized 17": "4.576281458",
            "linearized 23": "5.088147920",
        }
        | numbered("hessian", ["4.507380099", "4.520136859", "4.531781677"])
        | numbered("hessian", ["4.540454014", "4.550879834"], first=4)
        | numbered("weighted", ["0.997141516", "0.994303439", "0.992425511"])
        | numbered("weighted", ["0.989694698", "0.969159473", "0.932130261"], first=4),
    ),
    "optimal-steps": (
        partial(p1_iterates, problem=PAPER, cells=64, step=None),
        numbered("E", ["2.9488177838", "2.0697627634", "1.9174432126", "1.8755449266"], first=0)
        | numbered("step", ["1.028365", "1.310564", "1.510026"]),
    ),
    "unit-steps": (
        partial(p1_iterates, problem=PAPER, cells=64, step=1),
        numbered("E", ["2.0703013769", "1.9268901530", "1.8863144775"]),
    ),
    "lines": (
        partial(
            lattice,
            beta=1000,
            omega=0.7,
            axial=2,
            half_width=(8, 8, 4),
            points=(64, 64, 24),
            lattices=6,
        ),
        {"E": "7.31147"},
    ),
    "cigar": (
        on_grid(Model([trap(1e4, 1e4, 1)], 100), (0.6, 0.6, 15), (32, 32, 96)),
        {"E": "147.465742"},
    ),
    "sodium": (
        on_grid(Model([trap(1, 1, 0.068**2)], 130294.5576), (8.5, 8.5, 108), (48, 48, 108)),
        {"E": "14.622605"},
    ),
    # Of many local minima, this start leads to the lowest known.
    "quasi-periodic": (
        on_grid(
            Model([quasi_periodic], 100, omega=0.6),
            (7, 7),
            (64, 64),
            cloud(3, 3, vortices=[1 - 1.8j, 1.1 + 1.1j, -0.8 + 1j, -1.2 - 0.2j]),
        ),
        {"E": "7.766221"},
    ),
    "masses": (
        on_grid(
            Model([trap(1, 1)] * 2, [[100, 40], [40, 80]], fractions=(0.6, 0.4), masses=(1, 2)),
            (8, 8),
            (80, 80),
        ),
        {"E": "3.2582954", "mu 1": "5.0703126", "mu 2": "4.2398047"},
    ),
    "side-by-side": (
        on_grid(
            Model([trap(1, 1.44)] * 2, [[100, 150], [150, 100]], **HALVES),
            (8, 7),
            (96, 80),
            cloud(2, 2, shift=1),
            cloud(2, 2, shift=-1),
        ),
        {"E": "4.5526215", "mu 1": "6.5445316", "mu 2": "6.5445316"},
    ),
    "interlaced": (
        on_grid(
            Model([trap(1, 1)] * 2, [[110, 60], [60, 100]], omega=0.7, **HALVES),
            (8, 8),
            (80, 80),
            cloud(3, 3, vortices=TRIANGLE),
            cloud(3, 3, vortices=-TRIANGLE),
        ),
        {"E": "3.2070755", "mu 1": "4.5434546", "mu 2": "4.4062524"},
    ),
    "rabi": (
        on_grid(
            Model(
                [trap(1, offset=0.5), trap(1, offset=-0.5)],
                [[100, 94], [94, 97]],
                masses=(1, 1),
                rabi=-2,
            ),
            (10,),
            (128,),
        ),
        {"E": "7.1653444", "mu": "12.6398865", "fraction 1": "0.2852535"},
    ),
    "attraction-1d": (
        on_grid(Model([trap(1)], -2), (8,), (128,)),
        {"E": "0.0457686", "mu": "-0.4768393"},
    ),
    "attraction-2d": (
        on_grid(Model([trap(1, 1)], -2), (6, 6), (64, 64)),
        {"E": "0.8228983", "mu": "0.6234567"},
    ),
    "attraction-3d": (
        on_grid(Model([trap(1, 1, 1)], -3), (5, 5, 5), (40, 40, 40)),
        {"E": "1.394845", "mu": "1.277437"},
    ),
    "dipolar-cigar": (
        on_grid(Model([trap(1, 1, 0.25)], 207.16, dipolar=33.146), (5.5, 5.5, 9), (32, 32, 36)),
        {"E": "2.728099", "mu": "3.582264"},
    ),
    "dipolar-metastable": (
        on_grid(DIPOLAR_METASTABLE, (10, 6, 5), (48, 40, 32)),
        {"E": "4.339193", "mu": "5.817287"},
    ),
    "droplet": (
        on_grid(Model([trap(0, 0, 0)], -300, lhy=2500), (15, 15, 15), (64, 64, 64)),
        {"E": "-0.198031", "mu": "-0.309385"},
    ),
    "dipolar-droplet": (
        on_grid(
            Model([trap(0, 0, 0)], 100, lhy=1000, dipolar=400),
            (7, 7, 15),
            (72, 72, 60),
            cloud(1, 1, 7),
        ),
        {"E": "-0.438605", "mu": "-1.029856"},
    ),
    # The grid's period in x is that of the potential, so it does not matter where the cell begins.
    "periodic-1d": (
        on_grid(Model([lambda x: 5 * np.sin(x - 0.7) ** 2], 10), (np.pi / 2,), (32,)),
        {"E": "3.7236961"},
    ),
    "periodic-2d": (
        on_grid(
            Model([lambda x, y: 3 * np.sin(x - 0.7) ** 2 + y**2 / 2], 30), (np.pi / 2, 8), (32, 64)
        ),
        {"E": "3.2121844"},
    ),
    "saturation": (
        on_grid(Model([trap(1, 1)], 0, local_terms=[saturation]), (8, 8), (96, 96)),
        {"E": "4.51145467"},
    ),
    "quintic-1d": (
        on_grid(Model([trap(1)], 5, local_terms=[three_body]), (10,), (160,)),
        {"E": "2.33884850"},
    ),
    "lhy-1d": (
        on_grid(Model([trap(1)], -3, lhy=40), (10,), (160,)),
        {"E": "2.17102325"},
    ),
    "varying-beta": (
        on_grid(Model([trap(1)], 0, local_terms=[varying_beta]), (10,), (160,)),
        {"E": "2.45823031"},
    ),
    "gauge-field": (
        on_grid(Model([trap(1, 1)], 30, vector_potentials=[LANDAU_GAUGE]), (8, 8), (80, 80)),
        {"E": "2.73139943"},
    ),
    # The relative phase puts a stripe at the centre. With a gap there, the descent ends higher.
    "spin-orbit": (
        on_grid(
            spin_orbit(1, recoil=2, beta=[[50, 35], [35, 50]], rabi=3),
            (10,),
            (192,),
            moving(cloud(3), -2),
            moving(cloud(3), 2, phase=np.pi),
        ),
        {"E": "2.63952518"},
    ),
    # Here a gap between two stripes at the centre is the lower arrangement.
    "raman": (
        on_grid(
            spin_orbit(2, recoil=3, beta=[[200, 100], [100, 200]], rabi=6),
            (7, 7),
            (128, 64),
            moving(cloud(3, 3), -3),
            moving(cloud(3, 3), 3),
        ),
        {"E": "-0.16216497"},
    ),
    "bose-bose-droplet": (
        partial(
            radial,
            model=Model(
                [trap(0)] * 2,
                [[4000, -6600], [-6600, 9000]],
                fractions=(0.6, 0.4),
                masses=(1, 1),
                local_terms=[mixture_lhy],
            ),
            radius=40,
            points=255,
            starts=[cloud(4)] * 2,
        ),
        {"E": "-0.05318425", "mu 1": "-0.1056039", "mu 2": "-0.1014710"},
    ),
    "quench": (
        partial(quench, times=(1, 2, 5), half_width=(8, 11), points=(64, 96), step=0.01),
        {"x2 at 1": "1.739989", "y2 at 1": "2.504856", "l3 at 1": "0.044646"}
        | {"x2 at 2": "1.890865", "y2 at 2": "2.970702", "l3 at 2": "0.420291"}
        | {"x2 at 5": "1.265349", "y2 at 5": "5.804986", "l3 at 5": "2.048660"},
    ),
    "damped": (
        partial(
            driven,
            model=BEFORE_MOTION,
            motion=Motion((1.21, 0.81), lambda t: 50, lambda t: 0.5, damping=0.05),
            times=(2, 6),
        ),
        {"x2 at 2": "1.2716844", "y2 at 2": "1.7893503", "l3 at 2": "0.1262788"}
        | {"x2 at 6": "0.8769328", "y2 at 6": "2.5384139", "l3 at 6": "0.4631132"},
    ),
    "ramped": (
        partial(
            driven,
            model=BEFORE_MOTION,
            motion=Motion((1.1, 0.9), lambda t: 50 + 10 * np.sin(2 * t), lambda t: 0.1 * t),
            times=(2, 4),
        ),
        {"x2 at 2": "1.3280866", "y2 at 2": "1.8863083", "l3 at 2": "0.0088139"}
        | {"x2 at 4": "1.5277053", "y2 at 4": "1.7767133", "l3 at 4": "0.0197037"},
    ),
    "lossy": (
        partial(
            driven,
            model=BEFORE_MOTION,
            motion=Motion((1, 1), lambda t: 50, loss=lambda n: 0.02 + 30 * n**2),
            times=(2, 4),
        ),
        {"norm at 2": "0.8231818", "x2 at 2": "1.2885397"}
        | {"norm at 4": "0.6926191", "x2 at 4": "1.2891964"},
    ),
} | {
    f"lattice-{beta}-{omega}": (
        partial(
            lattice,
            beta=beta,
            omega=omega,
            half_width=[half] * 2,
            points=[points] * 2,
            lattices=starts,
        ),
        {"E": energy},
    )
    for beta, omega, half, points, starts, energy in [
        (100, 0.7, 8, 80, 9, "3.528521"),
        (100, 0.8, 8, 80, 9, "3.190371"),
        (400, 0.82, 10, 120, 3, "5.353601"),
        (500, 0.7, 10, 128, 3, "6.972631"),
        (1000, 0.5, 10, 160, 9, "11.095446"),
        (1000, 0.9, 12, 160, 3, "6.360135"),
    ]
}
