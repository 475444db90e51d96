"""A summary in words, for the terminal and for a notebook."""

from collections.abc import Mapping
from typing import Any


def summary_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    if summary["energy"] is None:
        return {"converged": f"NO ({summary['stop_reason']}): there is no state to report"}
    if "series" in summary:
        return _of_evolution(summary)
    if "space" not in summary:
        return {"converged": "NO (a checkpoint)", "energy": f"{summary['energy']:.11g}"}
    estimate, space = summary["energy_error_estimate"], summary["space"]
    vortices, minima = summary["vortices"], summary["minima"]
    rows = {
        "converged": "yes" if summary["converged"] else f"NO ({summary['stop_reason']})",
        "energy": f"{summary['energy']:.11g}"
        + (f"  (estimated error {estimate:.1e})" if estimate else ""),
        "chemical potential": f"{summary['chemical_potential']:.10g}",
        "angular momentum": _rounded(summary["angular_momentum"]),
        "vortices": f"{vortices['count']}"
        + (f", total winding {vortices['winding']}" if vortices["holes"] else ""),
        "stability": stability_text(summary["stability"]),
    }
    components = summary.get("components", ())
    names = [f"component {number}" for number in range(1, len(components) + 1)]
    if "magnetization" in summary:
        rows["magnetisation"] = (
            f"{_rounded(summary['magnetization'])}, with ⟨|F|⟩ = {summary['spin_length']:.6f}"
        )
        names = [f"{name}, m = {len(names) // 2 - j}" for j, name in enumerate(names)]
    for name, part in zip(names, components, strict=True):
        rows[name] = (
            f"fraction {round(part['fraction'], 12):.7g}, {part['vortices']['count']} vortices, "
            f"chemical potential {part['chemical_potential']:.10g}"
        )
    if (search := summary.get("search")) and search["starts"] > 1:
        rows["search"] = (
            f"{search['reached_lowest']} of {search['starts']} starts reached this minimum"
        )
    if len(minima) > 1:
        rows["minima"] = (
            f"lowest found of {len(minima)}; the next lies {minima[1] - minima[0]:.1e} higher"
        )
    if laboratory := summary.get("laboratory"):
        hertz, nanokelvins = (laboratory[f"chemical_potential_{unit}"] for unit in ("hz", "nk"))
        rows["chemical potential"] += f"  ({hertz:.6g} Hz, {nanokelvins:.6g} nK)"
        rows["rms radii"] = (
            ", ".join(f"{radius:.4g}" for radius in laboratory["rms_radii_um"]) + " µm"
        )
    rows["space"] = (
        f"{summary['unknowns']:,} unknowns: "
        f"degree {space['degree']} on {space['cells']:,} {space['cell']} cells"
    )
    rows["effort"] = (
        f"{summary['iterations']} iterations, residual {summary['residual']:.1e}, "
        f"{summary['seconds']['total']:.1f} s"
    )
    return rows


def _rounded(value: float) -> str:
    """To six decimals, with no sign on a 0."""
    return f"{round(value, 6) + 0.0:.6f}"


def stability_text(stability: Mapping[str, Any]) -> str:
    # The sweeps of earlier releases list no index.
    index = f" of index {stability['index']}" if stability.get("index") else ""
    if stability["gap"] is None:
        return stability["verdict"] + index
    gaps = f"gap {stability['gap']:.4g}"
    if stability.get("gap_beyond_turning") is not None:
        gaps += f", and {stability['gap_beyond_turning']:.4g} beyond its symmetries"
    return f"{stability['verdict']}{index}  ({gaps})"


def _of_evolution(summary: Mapping[str, Any]) -> dict[str, str]:
    series = summary["series"]
    radii = ", ".join(f"{radius:.6g}" for radius in series["rms_radii"][-1])
    if "rms_radii_um" in series:
        radii += f"  ({', '.join(f'{radius:.4g}' for radius in series['rms_radii_um'][-1])} µm)"
    return {
        "accuracy met": "yes" if summary["converged"] else "NO",
        "time": f"{summary['time']:.10g}"
        + (f"  ({series['time_ms'][-1]:.6g} ms)" if "time_ms" in series else ""),
        "estimated error": f"{summary['error_estimate']:.1e}",
        "energy": f"{series['energy'][-1]:.10g}  (at first {series['energy'][0]:.10g})",
        "angular momentum": _rounded(series["angular_momentum"][-1]),
        "rms radii": radii,
        "vortices": f"{series['vortices'][-1]}",
        "effort": f"{summary['steps']:,} steps, {summary['seconds']['total']:.1f} s",
    }
