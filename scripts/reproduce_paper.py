"""Recompute the experiments of Henning and Yadav (arXiv:2406.03885): every table and figure.

Run it again to go on from where it stopped. It works under mpirun too.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gpfem

ENERGY_ERROR = 1e-9
# Each residual is small enough for that energy error; the last, for r(n) to settle as well.
RUNS = {
    "optimal": {"tolerance": 3e-6},
    "h1": {"tolerance": 3e-6, "metric": "h1"},
    "inverse": {"tolerance": 2e-7, "step": 1.0},
}
LABELS = {"optimal": "optimal τ", "inverse": "τ = 1", "h1": "H¹ metric, optimal τ"}
COUNTS = {"linearized": 23, "hessian": 5, "weighted": 9}

# As printed in the paper, for 256 cells. Its five values of μ are matched to ours by size.
PRINTED = {
    "E": 1.64547132,
    "λ": 4.451867515,
    "linearized": {
        1: 3.8044144594,
        4: 3.908068058,
        16: 4.4401477007,
        17: 4.451867515,
        23: 4.782714784,
    },
    "hessian": {1: 4.451867515, 2: 4.463959517, 3: 4.475871108, 4: 4.485968615, 5: 4.503955318},
    "weighted": [0.997260009, 0.994321489, 0.987617747, 0.941951190, 0.891180620],
    "iterations": {"optimal": 1292, "inverse": 1958, "h1": 6819},
    "rate": 0.9916,
}


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def solved(folder: Path, cells: int, plots: bool = False, **solver: Any) -> gpfem.Result:
    if (folder / "solution.pvd").exists() and (stored := gpfem.load(folder)).converged:
        return stored
    say(f"computing {folder}")
    mesh = gpfem.Discretization(cell="triangle", cells=cells, degree=1)
    result = gpfem.solve("paper", mesh, output=folder, resume=True, plots=plots, **solver)
    if not result.converged:
        raise SystemExit(f"{folder}: {result.summary['warnings'][0]}")
    return result


def spectra_of(state: gpfem.Result, path: Path) -> dict[str, Any]:
    if MPI.COMM_WORLD.bcast(path.exists()):
        return json.loads(path.read_text())
    say("computing the spectra")
    spectra: dict[str, Any] = {
        name: state.spectrum(name, count).eigenvalues.tolist() for name, count in COUNTS.items()
    }
    rates = state.rates()
    spectra |= {"delta_1": rates.delta_1, "mu_min": rates.mu_min, "step_limit": rates.step_limit}
    if MPI.COMM_WORLD.rank == 0:
        path.with_suffix(".part").write_text(json.dumps(spectra))
        path.with_suffix(".part").replace(path)
    return spectra


def compute(folder: Path, cells: int) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    runs = {"optimal": solved(folder / "optimal", cells, method="gradient", **RUNS["optimal"])}
    state = solved(
        folder / "ground-state",
        cells,
        True,
        method="newton",
        initial=runs["optimal"],
        tolerance=2e-11,
    )
    spectra = spectra_of(state, folder / "spectra.json")
    runs["inverse"] = solved(
        folder / "inverse", cells, method="gradient", reference=state, **RUNS["inverse"]
    )
    runs["h1"] = solved(folder / "h1", cells, method="gradient", **RUNS["h1"])
    histories = {name: run.history for name, run in runs.items()}
    for history in histories.values():
        history["error"] = history["energy"] - state.energy
    values = {
        "cells": cells,
        "energy": state.energy,
        "chemical_potential": state.chemical_potential,
        **spectra,
        "iterations": {
            name: int(np.flatnonzero(history["error"] <= ENERGY_ERROR)[0])
            for name, history in histories.items()
        },
        "rate": float(histories["inverse"]["rate"][-2]),
    }
    return values, histories


def table(values: dict[str, Any]) -> str:
    printed: dict[str, Any] = PRINTED
    rows = [
        ("E", printed["E"], values["energy"]),
        ("λ", printed["λ"], values["chemical_potential"]),
    ]
    for name, label in ("linearized", "A_\\|u\\|"), ("hessian", "E″ on T_u"):
        rows += [
            (f"{label}, eigenvalue {k}", value, values[name][k - 1])
            for k, value in printed[name].items()
        ]
    for k, mu in enumerate(values["weighted"], 1):
        listed = [value for value in printed["weighted"] if abs(value - mu) < 1e-6]
        rows.append((f"μ, eigenvalue {k}", listed[0] if listed else "", mu))
    rows += [("lowest μ", "", values["mu_min"]), ("δ₁", "", values["delta_1"])]
    rows += [
        (f"iterations to 1e-9, {LABELS[name]}", printed["iterations"][name], count)
        for name, count in values["iterations"].items()
    ]
    rows.append(("last r(n) at τ = 1", printed["rate"], round(values["rate"], 6)))
    head = f"| | paper, 256 cells | gpfem, {values['cells']} cells |\n| --- | --- | --- |\n"
    return head + "".join(f"| {name} | {theirs} | {ours:.10g} |\n" for name, theirs, ours in rows)


def draw_errors(axes: Axes, histories: dict[str, dict[str, np.ndarray]], names: list[str]) -> None:
    for name in names:
        axes.semilogy(histories[name]["error"], label=LABELS[name])
    axes.set(xlabel="iteration $n$", ylabel="$E(u^n) - E(u)$", ylim=(ENERGY_ERROR, 2))
    axes.legend()


def draw_rates(axes: Axes, history: dict[str, np.ndarray], values: dict[str, Any]) -> None:
    ratio, mu = values["hessian"][0] / values["hessian"][1], values["weighted"]
    axes.plot(history["rate"], label="$r(n)$ at τ = 1")
    axes.axhline(ratio, color="C1", label=f"$λ_1/λ_2$ = {ratio:.6f}")
    axes.axhline(mu[0], color="k", linestyle="--", label=f"$μ_1$ = {mu[0]:.6f}")
    axes.axhline(mu[2], color="k", linestyle=":", label=f"$μ_3$ = {mu[2]:.6f}")
    axes.set(xlabel="iteration $n$", ylabel="contraction", ylim=(0.98, 1.005))
    axes.legend(loc="lower right")


def draw_spectrum(axes: Axes, values: dict[str, Any], name: str, label: str) -> None:
    axes.plot(range(1, len(values[name]) + 1), values[name], "o", markersize=4)
    if name != "weighted":
        axes.axhline(values["chemical_potential"], color="k", linestyle=":", label="λ")
        axes.legend()
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="number", ylabel=label)


def draw(folder: Path, values: dict[str, Any], histories: dict[str, dict[str, np.ndarray]]) -> None:
    figures = {name: Figure((12, 3.5), layout="constrained") for name in ("convergence", "spectra")}
    steps, metrics, rates = figures["convergence"].subplots(1, 3)
    draw_errors(steps, histories, ["optimal", "inverse"])
    draw_errors(metrics, histories, ["optimal", "h1"])
    draw_rates(rates, histories["inverse"], values)
    labels = ("eigenvalue of $A_{|u|}$", "eigenvalue of $E''(u)$ on $T_u$", "weighted eigenvalue μ")
    for axes, name, label in zip(figures["spectra"].subplots(1, 3), COUNTS, labels, strict=True):
        draw_spectrum(axes, values, name, label)
    for name, figure in figures.items():
        figure.savefig(folder / f"paper-{name}.png", dpi=110)
    (folder / "paper-density.png").write_bytes((folder / "ground-state/density.png").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="64 cells an axis in place of 256")
    parser.add_argument("-o", "--output", type=Path, default=Path("reproduction.gpfem"))
    options = parser.parse_args()
    cells = 64 if options.quick else 256
    folder = options.output / f"cells-{cells}"
    values, histories = compute(folder, cells)
    if MPI.COMM_WORLD.rank == 0:
        (folder / "values.json").write_text(json.dumps(values, indent=2))
        (folder / "table.md").write_text(table(values), encoding="utf-8")
        draw(folder, values, histories)
    say(f"{table(values)}\nThe table and the figures are in {folder}")


if __name__ == "__main__":
    main()
