"""What a run shows: one live line on a terminal, plain lines in a log, and results as text."""

import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from gpfem.methods.journal import Record

_SECONDS_BETWEEN_LINES = {True: 0.1, False: 5.0}
_SECONDS_OF_SILENCE = {True: 2.0, False: 6.0}


class Progress:
    """Writes to stderr, on one rank."""

    def __init__(self, speaks: bool) -> None:
        self._speaks, self._live = speaks, sys.stderr.isatty()
        self._stage, self._shown, self._open = "", time.monotonic(), False

    def line(self, text: str) -> None:
        self._write(text + "\n")
        self._open = False

    def close(self) -> None:
        if self._open:
            self._write("")
            self._open = False

    def __call__(self, record: Record) -> None:
        now = time.monotonic()
        if record.stage == self._stage and now < self._shown + _SECONDS_BETWEEN_LINES[self._live]:
            return
        self._stage = record.stage
        self._show(
            f"{record.seconds:7.1f} s  iteration {record.iteration:<5} E = {record.energy:<14.11g} "
            f"residual {record.residual:.1e}  {record.unknowns:,} unknowns  {record.stage}"
        )

    def busy(self, seconds: float, activity: str) -> None:
        """Break a long silence."""
        if time.monotonic() > self._shown + _SECONDS_OF_SILENCE[self._live]:
            self._show(f"{seconds:7.1f} s  working: {activity}")

    def _show(self, text: str) -> None:
        self._shown = time.monotonic()
        if self._live:
            self._write(text[: shutil.get_terminal_size().columns - 1])
            self._open = True
        else:
            self.line(text)

    def _write(self, text: str) -> None:
        if self._speaks:
            # Whoever reads the log may have gone, as with `| head`; the solve goes on.
            with suppress(BrokenPipeError):
                print("\r\x1b[K" * self._open + text, end="", file=sys.stderr, flush=True)


def _aligned(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


def summary_text(summary: Mapping[str, Any]) -> str:
    if summary["energy"] is None:
        return f"converged  NO ({summary['stop_reason']}): there is no state to report"
    estimate, space = summary["energy_error_estimate"], summary["space"]
    vortices, minima = summary["vortices"], summary["minima"]
    rows = {
        "converged": "yes" if summary["converged"] else f"NO ({summary['stop_reason']})",
        "energy": f"{summary['energy']:.11g}"
        + (f"  (estimated error {estimate:.1e})" if estimate else ""),
        "chemical potential": f"{summary['chemical_potential']:.10g}",
        "angular momentum": f"{round(summary['angular_momentum'], 6) + 0.0:.6f}",
        "vortices": f"{vortices['count']}"
        + (f", total winding {vortices['winding']}" if vortices["holes"] else ""),
        "stability": stability_text(summary["stability"]),
    }
    for number, part in enumerate(summary.get("components", ()), 1):
        rows[f"component {number}"] = (
            f"fraction {part['fraction']:.7g}, {part['vortices']['count']} vortices, "
            f"chemical potential {part['chemical_potential']:.10g}"
        )
    if (search := summary["search"])["starts"] > 1:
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
    return _aligned(rows)


def stability_text(stability: Mapping[str, Any]) -> str:
    return stability["verdict"] + (
        "" if stability["gap"] is None else f"  (gap {stability['gap']:.4g})"
    )


def point_text(key: str, point: Mapping[str, Any]) -> str:
    if point["energy"] is None:
        return f"{key} = {point['value']:<8.6g} {point['stop_reason'].upper()}"
    return (
        f"{key} = {point['value']:<8.6g} E = {point['energy']:<14.10g}"
        f"L = {round(point['angular_momentum'], 4) + 0.0:<9.4f}"
        f"{point['vortices']['count']} vortices"
        + ("" if point["converged"] else f"  NOT CONVERGED ({point['stop_reason']})")
    )


def spectrum_text(answer: Mapping[str, Any]) -> str:
    growth = answer.get("growth_rates") or [0] * len(answer["eigenvalues"])
    rows = {
        f"{number:>3}": f"{value:.10f}" + (f"  grows at the rate {rate:.6g}" if rate else "")
        for number, (value, rate) in enumerate(zip(answer["eigenvalues"], growth, strict=True), 1)
    }
    if "stability" in answer:
        rows["stability"] = stability_text(answer["stability"])
    rows |= {name: f"{value:.10g}" for name, value in answer.get("rates", {}).items()}
    return _aligned(rows)
